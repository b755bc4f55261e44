//! The groups of rows that cluster columns define, and the sums of scores within them.

use serde::{Deserialize, Serialize};

use crate::error::{Result, quoted};
use crate::numeric::{Matrix, vector};
use crate::pass::level_sums::{Key, LevelSums};
use crate::pass::{Chunk, Data, Layout, Places, Rows, sums, totals};
use crate::spec::model::Vcov;

/// The intersection of some cluster columns.
#[derive(Clone, Serialize, Deserialize)]
pub struct Grouping {
    /// The columns other than the id.
    pub key: Key,
    pub by_individual: bool,
    pub(super) columns: usize,
}

sums! {
    pub struct GroupSum {
        /// Of groups that lie inside one individual, and so are complete within a chunk.
        pub products: Matrix,
        pub complete: f64,
        pub open: LevelSums,
        pub splits_individuals: bool,
    }
}

pub(super) fn cluster_names<'a>(vcov: &'a Vcov, layout: &'a Layout) -> &'a [String] {
    match vcov {
        Vcov::Cluster(columns) if columns.is_empty() => layout.id.as_slice(),
        other => other.cluster_columns(),
    }
}

/// Whether the clusters are the individuals and nothing else.
pub fn is_by_individual(vcov: &Vcov, layout: &Layout) -> bool {
    layout.id.is_some() && cluster_names(vcov, layout) == layout.id.as_slice()
}

/// Each of the covariance's cluster columns alone.
pub fn cluster_columns(vcov: &Vcov, layout: &Layout) -> Result<Vec<Grouping>> {
    cluster_names(vcov, layout).iter().map(|name| Grouping::new(layout, [name].into_iter())).collect()
}

/// Every intersection of the columns, for inclusion and exclusion.
pub(super) fn groupings(data: &Data, columns: &[String], width: usize) -> Result<Vec<Grouping>> {
    let chosen = |subset: usize| {
        columns.iter().enumerate().filter(move |(place, _)| subset >> place & 1 == 1).map(|(_, name)| name)
    };
    let groupings =
        (1..1 << columns.len()).map(|subset| Grouping::new(data.layout, chosen(subset))).collect::<Result<Vec<_>>>()?;
    let open = groupings.iter().filter(|grouping| grouping.columns == 1 && !grouping.by_individual);
    let bytes = open.map(|grouping| grouping.key.range as usize).sum::<usize>() * LevelSums::level_bytes(width);
    data.claim(
        bytes,
        &format!("the sums for the clusters of {}", quoted(columns)),
        "make the finest cluster column `data.id`",
    )?;
    Ok(groupings)
}

impl Grouping {
    fn new<'a>(layout: &Layout, columns: impl Iterator<Item = &'a String>) -> Result<Self> {
        let (ids, others): (Vec<&String>, Vec<&String>) = columns.partition(|name| layout.id.as_ref() == Some(name));
        Ok(Self { key: Key::new(layout, &others)?, by_individual: !ids.is_empty(), columns: ids.len() + others.len() })
    }

    pub(super) fn add(
        &self,
        (sum, places): (&mut GroupSum, &Places),
        chunk: &Chunk,
        rows: &Rows,
        columns: &Matrix,
        factors: &[f64],
    ) {
        let complete = if self.by_individual && self.columns == 1 {
            totals(&rows.offsets, columns, Some(factors))
        } else if self.by_individual {
            let keys = self.key.of(chunk, rows);
            let (mut order, mut offsets): (Vec<usize>, _) = ((0..rows.len()).collect(), vec![0]);
            for block in rows.blocks() {
                order[block.clone()].sort_by_key(|&row| keys[row]);
                let ends =
                    order[block.clone()].chunk_by(|&a, &b| keys[a] == keys[b]).scan(block.start, |end, group| {
                        *end += group.len();
                        Some(*end)
                    });
                offsets.extend(ends);
            }
            totals(&offsets, &columns.pick_rows(&order), Some(&vector::pick(factors, &order)))
        } else {
            let keys = self.key.of(chunk, rows);
            sum.splits_individuals |= rows.blocks().any(|block| keys[block].windows(2).any(|pair| pair[0] != pair[1]));
            return sum.open.add_at(places, &keys, columns, factors);
        };
        sum.complete += complete.rows() as f64;
        places.add_square(&mut sum.products, complete.gram());
    }
}
