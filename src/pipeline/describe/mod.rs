//! The shape of a panel and the spread of its columns, from one pass.

mod profile;

use indexmap::IndexMap;

use self::profile::{Dispersion, Profile, Shape, Variation};
use super::{Pipeline, RunOptions};
use crate::error::{ErrorKind, Result};
use crate::inference::table::finite;
use crate::output::description::{ColumnDescription, Description, Individuals, Periods, Spread};
use crate::panel::{Panel, PanelRequest};
use crate::pass::TimeAxis;
use crate::pass::runner::LocalRunner;
use crate::pass::scheduler::Scheduler;
use crate::source::{self, Source, Wanted};
use crate::spec::expr::Expr;

struct Column {
    name: String,
    holds: &'static str,
    /// Its values if they are numbers, and else a constant that is missing where they are, which needs no dictionary.
    variable: Expr,
}

impl Pipeline {
    /// Describes the `named` columns, or else all that can be read but the id and the time.
    pub(crate) fn describe(&self, named: &[String], options: &RunOptions) -> Result<Description> {
        let (resources, data) = (options.resources()?, &self.spec.data);
        let source = self.source(&resources)?;
        let keys: Vec<String> = data.id.iter().chain(&data.time).cloned().collect();
        let mut warnings = Vec::new();
        let names = if named.is_empty() { readable(&source, &keys, &mut warnings) } else { named.to_vec() };
        let columns = typed(&source, &keys, names, &mut warnings)?;
        let variables: Vec<Expr> = columns.iter().map(|column| column.variable.clone()).collect();
        let request = PanelRequest { variables: variables.clone(), duplicates: true, ..PanelRequest::of(data) };

        let panel = Panel::open(&source, &request, &resources)?;
        let (layout, runner) = (panel.layout(), LocalRunner { shards: &panel, resources: &resources });
        let scheduler = Scheduler::new(&runner, layout, resources.budget);
        let profiled = scheduler.admit(&variables)?.run(Profile { stride: layout.stride() })?;

        let (shape, summary) = (profiled.shape, panel.summary());
        let described = |(column, variation): (Column, Variation)| {
            let description = column.description(&variation, shape.rows, data.id.is_some());
            (column.name, description)
        };
        warnings.extend(panel.warnings(&variables));
        Ok(Description {
            rows: shape.rows,
            dropped_rows: summary.dropped_rows,
            individuals: data.id.as_ref().map(|_| individuals(&shape)),
            periods: layout.time.as_ref().map(|time| periods(&shape, time, summary.coverage)),
            columns: columns.into_iter().zip(profiled.columns).map(described).collect(),
            warnings,
        })
    }
}

/// A column that some file lacks, or that holds lists, should not keep the others from being described.
fn readable(source: &Source, keys: &[String], warnings: &mut Vec<String>) -> Vec<String> {
    let mut names = source.column_names();
    names.retain(|name| !keys.contains(name));
    names.retain(|name| match source.check(&[Wanted::Exact(name.clone())]) {
        Err(error) if error.kind() == ErrorKind::Data => {
            warnings.push(format!("not described: {error}"));
            false
        }
        _ => true,
    });
    names
}

fn typed(source: &Source, keys: &[String], names: Vec<String>, warnings: &mut Vec<String>) -> Result<Vec<Column>> {
    // With the keys these are the columns that the panel reads, so a text file is parsed only once.
    let wanted: Vec<Wanted> = names.iter().chain(keys).cloned().map(Wanted::Exact).collect();
    let selection = source.select(&wanted)?;
    let mut columns = IndexMap::new();
    for (index, name) in names.into_iter().enumerate() {
        let data_type = selection.schema().field(index).data_type().clone();
        warnings.extend(selection.stray_value(index).map(|error| error.to_string()));
        let variable = match source::is_number(&data_type) {
            true => Expr::Column(name.clone()),
            false => Expr::Sql(format!("NULLIF(\"{}\" IS NULL, TRUE)", name.replace('"', "\"\""))),
        };
        columns.insert(name.clone(), Column { name, holds: source::describe(&data_type), variable });
    }
    Ok(columns.into_values().collect())
}

impl Column {
    fn description(&self, variation: &Variation, rows: u64, is_panel: bool) -> ColumnDescription {
        let Variation { overall, between, within } = variation;
        let counted = ColumnDescription { holds: self.holds, missing: rows - overall.n as u64, ..Default::default() };
        if overall.n == 0.0 || matches!(self.variable, Expr::Sql(_)) {
            return counted;
        }
        ColumnDescription {
            mean: finite(overall.mean),
            overall: Some(spread(overall, 0.0)),
            between: is_panel.then(|| spread(between, 0.0)),
            within: is_panel.then(|| spread(within, overall.mean)),
            ..counted
        }
    }
}

fn spread(dispersion: &Dispersion, shift: f64) -> Spread {
    let Dispersion { n, squares, extremes, .. } = dispersion;
    let std_dev = finite((squares / (n - 1.0)).sqrt());
    Spread { n: *n as u64, std_dev, min: extremes.min + shift, max: extremes.max + shift }
}

fn individuals(shape: &Shape) -> Individuals {
    Individuals { count: shape.individuals, rows_min: shape.sizes.min as u64, rows_max: shape.sizes.max as u64 }
}

fn periods(shape: &Shape, time: &TimeAxis, coverage: Vec<(String, u64)>) -> Periods {
    let (first, last) = shape.periods.0.unwrap_or_default();
    let steps = ((last - first) / time.stride + 1) as f64;
    Periods {
        first: (time.label)(first),
        last: (time.label)(last),
        step: time.step.clone(),
        balanced: shape.duplicates + shape.gaps == 0 && shape.sizes.min == shape.sizes.max && shape.sizes.min >= steps,
        gaps: shape.gaps,
        individuals_with_gaps: shape.individuals_with_gaps,
        periods_in_gaps: shape.periods_in_gaps,
        duplicates: shape.duplicates,
        rows: coverage.into_iter().collect(),
    }
}
