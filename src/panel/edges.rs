//! Reads an edge list. It goes the way of the data, so it may have any format, and its keys read as the data's do.

use std::path::Path;

use indexmap::IndexMap;

use super::{Panel, PanelRequest};
use crate::error::{Result, bail, internal};
use crate::memory::format_size;
use crate::pass::edges::{Edge, EdgeList};
use crate::pass::runner::Shards;
use crate::resources::Resources;
use crate::source::{InputFile, Source};
use crate::spec::data::DataSpec;
use crate::spec::expr::Expr;

const COLUMNS: [&str; 3] = ["from", "to", "weight"];

fn open(path: &Path, resources: &Resources) -> Result<(Source, PanelRequest)> {
    let data = DataSpec { path: vec![path.to_owned()], ..DataSpec::default() };
    let source = Source::open(&data, &IndexMap::new(), resources).map_err(|error| error.within("`neighbours`"))?;
    let present = source.column_names();
    if let Some(lacking) = COLUMNS.iter().find(|column| !present.iter().any(|name| name == *column)) {
        bail!(Data, "{} has no column `{lacking}`; an edge list needs `from`, `to` and `weight`", path.display());
    }
    let [from, to, weight] = COLUMNS.map(str::to_owned);
    let numeric = vec![Expr::Column(weight)];
    let variables = [&[Expr::Levels(from), Expr::Levels(to)], numeric.as_slice()].concat();
    Ok((source, PanelRequest { variables, numeric, ..PanelRequest::default() }))
}

/// Checks the file's columns, without a scan.
pub fn check(path: &Path, resources: &Resources) -> Result<()> {
    let (source, request) = open(path, resources)?;
    Panel::check(&source, &request).map_err(|error| error.within(path.display()))
}

/// The edges, and their files for the manifest.
pub fn read(path: &Path, resources: &Resources) -> Result<(EdgeList, Vec<InputFile>)> {
    let ((source, request), name) = (open(path, resources)?, path.display().to_string());
    let panel = Panel::open(&source, &request, resources).map_err(|error| error.within(&name))?;
    let count = panel.layout.rows as usize;
    if count * size_of::<Edge>() > resources.budget.state() {
        let size = format_size(count * size_of::<Edge>());
        bail!(Model, "the {count} edges of {name} would take {size} of memory; raise --memory-limit");
    }
    let mut edges = Vec::with_capacity(count);
    for shard in 0..panel.count() {
        panel.read(shard, &[0, 1, 2], usize::MAX, &mut |chunk| {
            for row in 0..chunk.rows() {
                let values = [0, 1, 2].map(|slot| chunk.columns[slot][row]);
                if let Some(slot) = values.iter().position(|value| value.is_nan()) {
                    bail!(Data, "an edge of {name} has no `{}`; fill it in, or remove the edge", COLUMNS[slot]);
                }
                edges.push(Edge { ends: [values[0] as u32, values[1] as u32], weight: values[2] });
            }
            Ok(())
        })?;
    }
    panel.confirm().map_err(|error| error.within(&name))?;
    let labels = |slot: usize| {
        let levels = panel.layout.variables[slot].dictionary.as_ref().ok_or_else(|| internal("no levels"))?;
        Ok((0..levels.len()).map(|code| levels.label(code)).collect())
    };
    Ok((EdgeList { labels: [labels(0)?, labels(1)?], name, edges }, panel.inputs()?))
}
