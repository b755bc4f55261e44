//! The degrees of freedom that absorbed effects use.
//!
//! Two effects are collinear once in each connected component of their levels (Abowd, Creecy and Kramarz 2002). With
//! more, the count is conservative, as `reghdfe`'s is: each loses the most components it has with one earlier effect.

use serde::{Deserialize, Serialize};

use super::levels::Effects;
use super::projection::CONSTANT;
use crate::estimator::linear::regression::Absorbed;
use crate::inference::meat::Grouping;
use crate::pass::{Chunk, Merge, Rows, sums};

sums! {
    pub struct Degrees {
        /// For each outer effect: its levels joined through individuals, then joined with each earlier outer effect's.
        components: Vec<Vec<Components>>,
        /// For each outer effect and cluster column.
        homes: Vec<Vec<Homes>>,
        inner_slopes: f64,
    }
}

/// A union-find forest.
#[derive(Default, Serialize, Deserialize)]
struct Components {
    parents: Vec<u32>,
}

/// Whether each level lies inside one cluster.
#[derive(Default, Serialize, Deserialize)]
struct Homes {
    /// Each level's cluster plus one, or zero while it has none. Emptied once a level has two.
    clusters: Vec<u64>,
    /// Individuals are numbered within a shard, so a level that two shards hold has two of them.
    individuals: Option<u64>,
}

impl Components {
    fn new(size: usize) -> Self {
        Self { parents: (0..size as u32).collect() }
    }

    #[inline]
    fn root(&mut self, mut node: u32) -> u32 {
        while self.parents[node as usize] != node {
            self.parents[node as usize] = self.parents[self.parents[node as usize] as usize];
            node = self.parents[node as usize];
        }
        node
    }

    #[inline]
    fn join(&mut self, a: u32, b: u32) {
        if self.parents[a as usize] != self.parents[b as usize] {
            let (a, b) = (self.root(a), self.root(b));
            self.parents[a.max(b) as usize] = a.min(b);
        }
    }

    fn count(&self) -> usize {
        self.parents.iter().zip(0..).filter(|(parent, node)| *parent == node).count()
    }
}

impl Merge for Components {
    fn merge(&mut self, later: Self) {
        later.parents.into_iter().zip(0..).for_each(|(parent, node)| self.join(node, parent));
    }
}

impl Homes {
    fn add(&mut self, chunk: &Chunk, rows: &Rows, levels: &[u32], grouping: &Grouping) {
        for block in rows.blocks().take_while(|_| !self.clusters.is_empty()).collect::<Vec<_>>() {
            self.individuals.iter_mut().for_each(|count| *count += 1);
            for row in block {
                let cluster = self.individuals.unwrap_or_else(|| 1 + grouping.key.at(chunk, rows.index[row] as usize));
                let home = std::mem::replace(&mut self.clusters[levels[row] as usize], cluster);
                if home != 0 && home != cluster {
                    return self.clusters = Vec::new();
                }
            }
        }
    }
}

impl Merge for Homes {
    fn merge(&mut self, later: Self) {
        let clashes =
            |(&mine, &later): (&u64, &u64)| mine != 0 && later != 0 && (mine != later || self.individuals.is_some());
        if later.clusters.is_empty() || self.clusters.iter().zip(&later.clusters).any(clashes) {
            self.clusters = Vec::new();
        }
        self.clusters.iter_mut().zip(later.clusters).for_each(|(mine, later)| *mine = later.max(*mine));
    }
}

/// The slopes that do not vary in their level, as the place of the effect and the unknown.
pub fn constant_slopes<'a>(effects: &'a Effects, scales: &'a [f64]) -> impl Iterator<Item = (usize, usize)> + 'a {
    effects.outer.iter().enumerate().flat_map(move |(place, outer)| {
        let slopes = outer.centres.iter().enumerate();
        let all = slopes.flat_map(move |(slope, centres)| {
            (0..outer.levels())
                .map(move |level| (outer.unknown(level, 1 + slope), outer.weights[level] * centres[level].powi(2)))
        });
        all.filter(move |(unknown, size)| scales[*unknown] <= CONSTANT * size).map(move |(unknown, _)| (place, unknown))
    })
}

impl Degrees {
    pub fn new(effects: &Effects, clusters: &[Grouping]) -> Self {
        let mut degrees = Self::default();
        for (place, outer) in effects.outer.iter().enumerate() {
            let through_individuals = if effects.inner.is_some() { outer.levels() } else { 0 };
            let with_earlier = effects.outer[..place].iter().map(|earlier| earlier.levels() + outer.levels());
            degrees
                .components
                .push([through_individuals].into_iter().chain(with_earlier).map(Components::new).collect());
            let homes = |grouping: &Grouping| Homes {
                clusters: vec![0; outer.levels()],
                individuals: grouping.by_individual.then_some(0),
            };
            degrees.homes.push(clusters.iter().map(homes).collect());
        }
        degrees
    }

    /// `levels` are the rows' in each outer effect, and `slopes` the orthonormal inner ones.
    pub fn add(&mut self, chunk: &Chunk, rows: &Rows, levels: &[Vec<u32>], slopes: &[Vec<f64>], clusters: &[Grouping]) {
        for ((components, homes), own) in self.components.iter_mut().zip(&mut self.homes).zip(levels) {
            let Some((through_individuals, with_earlier)) = components.split_first_mut() else { continue };
            if !through_individuals.parents.is_empty() {
                rows.blocks().for_each(|block| {
                    own[block].windows(2).for_each(|pair| through_individuals.join(pair[0], pair[1]))
                });
            }
            for (components, earlier) in with_earlier.iter_mut().zip(levels) {
                // The earlier effect's levels are counted from the end.
                let last = components.parents.len().saturating_sub(1) as u32;
                own.iter().zip(earlier).for_each(|(&own, &earlier)| components.join(own, last - earlier));
            }
            homes.iter_mut().zip(clusters).for_each(|(homes, grouping)| homes.add(chunk, rows, own, grouping));
        }
        for slope in slopes {
            self.inner_slopes +=
                rows.blocks().filter(|block| slope[block.clone()].iter().any(|value| *value != 0.0)).count() as f64;
        }
    }

    /// An effect whose levels each lie inside one cluster costs nothing in the factor for clusters.
    pub fn absorbed(&self, effects: &Effects, scales: &[f64], individuals: f64) -> Absorbed {
        let is_nested = |outer: usize| self.homes[outer].iter().any(|homes| !homes.clusters.is_empty());
        let count = |is_counted: &dyn Fn(Option<usize>) -> bool| {
            let counted: Vec<Option<usize>> =
                effects.written.iter().map(|(_, place)| *place).filter(|place| is_counted(*place)).collect();
            self.count(effects, &counted, scales, individuals)
        };
        Absorbed {
            residual: count(&|_| true),
            nested: count(&|place| place.is_some_and(|outer| !is_nested(outer))).max(1.0),
            crossed: count(&|place| !place.is_some_and(is_nested)).max(1.0),
        }
    }

    /// `None` stands for the individual's effect.
    fn count(&self, effects: &Effects, counted: &[Option<usize>], scales: &[f64], individuals: f64) -> f64 {
        let shared = |a: Option<usize>, b: Option<usize>| match a.max(b) {
            None => individuals,
            Some(outer) => self.components[outer][a.min(b).map_or(0, |earlier| earlier + 1)].count() as f64,
        };
        let mut total = if counted.contains(&None) { self.inner_slopes } else { 0.0 };
        for (position, &effect) in counted.iter().enumerate() {
            total +=
                effect.map_or(individuals, |place| (effects.outer[place].end() - effects.outer[place].first) as f64);
            total -= counted[..position].iter().map(|&earlier| shared(effect, earlier)).fold(0.0, f64::max);
        }
        total - constant_slopes(effects, scales).filter(|(place, _)| counted.contains(&Some(*place))).count() as f64
    }
}
