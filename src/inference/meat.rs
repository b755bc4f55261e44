//! The middle of a sandwich covariance, summed from scores. It never asks which estimator the scores came from.
//!
//! White (1980); Liang and Zeger (1986); Cameron, Gelbach and Miller (2011); Newey and West (1987); Driscoll and
//! Kraay (1998).

use serde::{Deserialize, Serialize};

use super::clusters::{GroupSum, cluster_names, groupings};
pub use super::clusters::{Grouping, cluster_columns, is_by_individual};
use super::pcse::Contemporaneous;
use crate::error::{Result, bail};
use crate::estimator::{Fit, Needs};
use crate::numeric::{Matrix, factor};
use crate::pass::level_sums::LevelSums;
use crate::pass::{Chunk, Data, Merge, Places, Rows, View, sums};
use crate::spec::expr::Expr;
use crate::spec::model::Vcov;

/// Below this many clusters, cluster-robust tests reject too often (Cameron and Miller 2015).
const FEW_CLUSTERS: f64 = 30.0;

/// A sandwich variance below this share of the model's own is rounding error.
const CANCELLED: f64 = 1e-13;

/// Which scores may be correlated.
#[derive(Clone, Serialize, Deserialize)]
pub struct Scheme {
    kind: Kind,
    /// In words.
    pub name: String,
    most_levels: usize,
}

#[derive(Clone, Serialize, Deserialize)]
enum Kind {
    Rows,
    Clusters(Vec<Grouping>),
    NeweyWest(Bartlett),
    DriscollKraay(Bartlett),
    Pcse(Contemporaneous),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Bartlett {
    lags: i64,
    stride: i64,
}

sums! {
    pub struct MeatSum {
        products: Matrix,
        groups: Vec<GroupSum>,
        periods: LevelSums,
    }
}

impl MeatSum {
    /// For a scheme that [clusters by individual](is_by_individual), from sums made elsewhere.
    pub fn of_individuals(products: Matrix, individuals: f64) -> Self {
        Self { groups: vec![GroupSum { products, complete: individuals, ..GroupSum::default() }], ..Self::default() }
    }
}

pub struct Meat {
    /// Without any small-sample factor.
    pub matrix: Matrix,
    /// The number of clusters (the least, with several columns), or of periods for Driscoll-Kraay.
    pub groups: Option<f64>,
    /// Whether an individual's effect costs no degree of freedom, as each lies inside one cluster.
    pub nests_individuals: bool,
    is_clustered: bool,
    is_multiway: bool,
}

/// The cluster columns other than `id`, which must be present in every row used.
pub fn cluster_variables(vcov: &Vcov, id: Option<&str>) -> Vec<Expr> {
    vcov.cluster_columns().iter().filter(|name| Some(name.as_str()) != id).cloned().map(Expr::Levels).collect()
}

/// Adds the id or time column that a covariance depends on.
pub fn with_vcov_needs(mut needs: Needs, vcov: &Vcov) -> Needs {
    match vcov {
        Vcov::Cluster(columns) if columns.is_empty() && needs.group_by.is_none() => {
            needs.id = needs.id.or(Some("`vcov: cluster`"))
        }
        Vcov::NeweyWest(_) | Vcov::DriscollKraay(_) => needs.time = needs.time.or(Some("this `vcov`")),
        Vcov::Pcse => (needs.id, needs.time) = (needs.id.or(Some("`vcov: pcse`")), needs.time.or(Some("`vcov: pcse`"))),
        _ => {}
    }
    needs
}

impl Scheme {
    /// For scores `width` wide on the rows of `view`. `iid`, `opg`, `robust` and `hc1` all treat rows as independent.
    pub fn new(vcov: &Vcov, data: &Data, view: &View, width: usize) -> Result<Self> {
        let bartlett = |lags: &u32| Bartlett { lags: i64::from(*lags), stride: data.layout.stride() };
        let (kind, name) = match vcov {
            Vcov::Iid | Vcov::Opg => (Kind::Rows, vcov.name().to_owned()),
            Vcov::Robust | Vcov::Hc1 => (Kind::Rows, "robust".to_owned()),
            Vcov::NeweyWest(lags) => (Kind::NeweyWest(bartlett(lags)), format!("Newey-West, {lags} lags")),
            Vcov::DriscollKraay(lags) => (Kind::DriscollKraay(bartlett(lags)), format!("Driscoll-Kraay, {lags} lags")),
            Vcov::Pcse => (Kind::Pcse(Contemporaneous::new(data, view, width)?), "panel-corrected".to_owned()),
            Vcov::Cluster(_) => {
                let columns = cluster_names(vcov, data.layout);
                (Kind::Clusters(groupings(data, columns, width)?), format!("clustered by {}", columns.join(" and ")))
            }
        };
        Ok(Self { kind, name, most_levels: data.state_budget() / LevelSums::level_bytes(width) })
    }

    /// A row's score is its row of `columns` times its factor and its weight. `rows` may be
    /// [collapsed](Rows::collapsed), for scores that belong to whole individuals.
    pub fn add(&self, sum: &mut MeatSum, chunk: &Chunk, rows: &Rows, columns: &Matrix, factors: &[f64]) -> Result<()> {
        self.add_at((sum, &Places::All), chunk, rows, columns, factors)
    }

    /// As [`Scheme::add`], for a piece's columns.
    pub fn add_at(
        &self,
        (sum, places): (&mut MeatSum, &Places),
        chunk: &Chunk,
        rows: &Rows,
        columns: &Matrix,
        factors: &[f64],
    ) -> Result<()> {
        let weighted = rows.weighted(factors);
        match &self.kind {
            Kind::Rows => {
                // A row that stands for f rows adds f outer products, not the product of their sum.
                let each = |row: usize| weighted[row] / rows.count_of(row..row + 1).sqrt();
                let scores = columns.scaled_rows(&(0..rows.len()).map(each).collect::<Vec<_>>());
                places.add_square(&mut sum.products, scores.gram());
            }
            Kind::Clusters(groupings) => {
                sum.groups.resize_with(groupings.len(), GroupSum::default);
                for (grouping, sum) in groupings.iter().zip(&mut sum.groups) {
                    grouping.add((sum, places), chunk, rows, columns, &weighted);
                }
            }
            Kind::NeweyWest(bartlett) => {
                let products = bartlett.products(&rows.offsets, &rows.periods, &columns.scaled_rows(&weighted));
                places.add_square(&mut sum.products, products);
            }
            Kind::DriscollKraay(_) => {
                let periods: Vec<u64> = rows.periods.iter().map(|&period| period as u64).collect();
                sum.periods.add_at(places, &periods, columns, &weighted);
            }
            Kind::Pcse(contemporaneous) => {
                sum.products.merge(contemporaneous.products(rows, &places.widen(columns), factors))
            }
        }
        self.check(sum)
    }

    /// Call it from [`Pass::check`](crate::pass::Pass::check).
    pub fn check(&self, sum: &MeatSum) -> Result<()> {
        if sum.periods.len() + sum.groups.iter().map(|group| group.open.len()).sum::<usize>() > self.most_levels {
            bail!(
                Model,
                "the sums of more than {} clusters do not fit in memory; cluster on coarser groups, or raise --memory-limit",
                self.most_levels
            );
        }
        Ok(())
    }

    pub fn finish(&self, sum: MeatSum) -> Result<Meat> {
        let mut meat = Meat {
            matrix: sum.products,
            groups: None,
            nests_individuals: false,
            is_clustered: false,
            is_multiway: false,
        };
        match &self.kind {
            Kind::Rows | Kind::NeweyWest(_) => {}
            Kind::Pcse(contemporaneous) => meat.matrix = contemporaneous.meat(&meat.matrix),
            Kind::DriscollKraay(bartlett) => {
                let mut periods: Vec<(u64, &[f64])> = sum.periods.iter().collect();
                periods.sort_by_key(|(period, _)| *period);
                let width = periods.first().map_or(0, |(_, scores)| scores.len());
                let scores = Matrix::from_columns(width, periods.iter().map(|(_, scores)| scores)).transposed();
                let times: Vec<i64> = periods.iter().map(|(period, _)| *period as i64).collect();
                meat.matrix = bartlett.products(&[0, times.len()], &times, &scores);
                (meat.groups, meat.nests_individuals) = (Some(times.len() as f64), true);
            }
            Kind::Clusters(groupings) => {
                (meat.is_clustered, meat.is_multiway) = (true, groupings.len() > 1);
                for (grouping, mut sum) in groupings.iter().zip(sum.groups) {
                    sum.products.merge(sum.open.outer_products());
                    meat.matrix.merge(sum.products.scaled(if grouping.columns % 2 == 1 { 1.0 } else { -1.0 }));
                    if grouping.columns == 1 {
                        let count = sum.complete + sum.open.len() as f64;
                        meat.groups = Some(meat.groups.map_or(count, |least| least.min(count)));
                        meat.nests_individuals |= !sum.splits_individuals;
                    }
                }
            }
        }
        if meat.groups.is_some_and(|groups| groups < 2.0) {
            bail!(
                Model,
                "standard errors that are {} need at least two groups, and the sample has one; choose another `vcov`",
                self.name
            );
        }
        Ok(meat)
    }
}

impl Bartlett {
    /// `Σ k(t − s) s_t s_s'` over pairs of rows in one block, with `k(j) = 1 − j/(L + 1)`.
    fn products(self, offsets: &[usize], periods: &[i64], scores: &Matrix) -> Matrix {
        let (mut earlier, reach) = (scores.clone().scaled(0.5), self.lags.saturating_mul(self.stride));
        for block in crate::pass::blocks(offsets) {
            for row in block.clone() {
                let distances = (block.start..row).rev().map(|other| (other, periods[row] - periods[other]));
                for (other, distance) in distances.take_while(|(_, distance)| *distance <= reach) {
                    let weight = 1.0 - distance as f64 / ((self.lags + 1) as f64 * self.stride as f64);
                    (0..scores.cols()).for_each(|col| earlier[(row, col)] += weight * scores[(other, col)]);
                }
            }
        }
        scores.t_times(&earlier).plus_transpose()
    }
}

impl Meat {
    /// `C/(C − 1)`, where there are groups.
    pub fn group_factor(&self) -> Option<f64> {
        self.groups.map(|groups| groups / (groups - 1.0))
    }

    /// The covariance without its negative eigenvalues, if it is multi-way and has any.
    pub fn repaired(&self, covariance: &Matrix) -> Option<Matrix> {
        self.is_multiway.then(|| factor::without_negative_eigenvalues(covariance)).flatten()
    }

    /// Records the cluster count, warns if it is small, and repairs the fit's covariance if it is multi-way and
    /// not positive semi-definite.
    pub fn report(&self, fit: &mut Fit) {
        let Some(clusters) = self.groups.filter(|_| self.is_clustered) else { return };
        report_clusters(fit, clusters);
        if let Some(repaired) = self.repaired(&fit.covariance) {
            fit.covariance = repaired;
            fit.warn("the multi-way clustered covariance was not positive semi-definite; its negative eigenvalues were set to zero");
        }
    }
}

/// Whether a sandwich's variance is only rounding error, beside the `classical` one that the model itself implies.
pub fn is_cancelled(variance: f64, classical: f64) -> bool {
    variance.abs() < CANCELLED * classical
}

/// Sets to zero the variances of a fit's sandwich whose scores cancel in every group, as the rounding error left there
/// would pass for great precision.
pub fn clear_cancelled(fit: &mut Fit, classical: &Matrix) {
    let cancelled: Vec<usize> = (0..fit.terms.len())
        .filter(|&place| is_cancelled(fit.covariance[(place, place)], classical[(place, place)]))
        .collect();
    let Some(&first) = cancelled.first() else { return };
    for &place in &cancelled {
        for other in 0..fit.terms.len() {
            (fit.covariance[(place, other)], fit.covariance[(other, place)]) = (0.0, 0.0);
        }
    }
    let others = if cancelled.len() > 1 { format!(" and {} more", cancelled.len() - 1) } else { String::new() };
    fit.warn(format!(
        "this `vcov` gives no variance for `{}`{others}, as when a term rests on one cluster or row, or `fe` on two periods is grouped by period; choose another `vcov` to test them",
        fit.terms[first]
    ));
}

/// Records the cluster count, and warns if it is small.
pub fn report_clusters(fit: &mut Fit, clusters: f64) {
    fit.count("n_clusters", clusters);
    if clusters < FEW_CLUSTERS {
        fit.warn(format!("only {clusters} clusters: cluster-robust standard errors tend to be too small with fewer than {FEW_CLUSTERS}"));
    }
}
