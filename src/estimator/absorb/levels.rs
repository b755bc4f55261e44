//! The levels of the absorbed effects, and the singletons that are dropped on the way to them.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::numeric::{Matrix, vector};
use crate::pass::level_sums::{Key, LevelSums};
use crate::pass::{Blueprint, Chunk, Data, Pass, Rows, Rule, Sample, blocks, register};
use crate::spec::formula::Effect;

/// The outer effects' unknowns are numbered one effect after another, the smallest effect first.
#[derive(Serialize, Deserialize)]
pub struct Effects {
    /// The slots of the individual's own slopes, if its effect is absorbed.
    pub inner: Option<Vec<usize>>,
    pub outer: Vec<Outer>,
    /// Each effect's name in the formula's order, with its place in `outer` unless it is the individual's.
    pub written: Vec<(String, Option<usize>)>,
}

/// An effect whose levels cross individuals. Each level has an unknown for itself, then one for each slope.
#[derive(Serialize, Deserialize)]
pub struct Outer {
    key: Key,
    slopes: Vec<usize>,
    lookup: Lookup,
    pub first: usize,
    /// Each level's total weight.
    pub weights: Vec<f64>,
    /// Each slope's mean in each level. Centring there makes a level's unknowns nearly orthogonal.
    pub centres: Vec<Vec<f64>>,
}

#[derive(Serialize, Deserialize)]
enum Lookup {
    Dense(Vec<u32>),
    Sparse(HashMap<u64, u32>),
}

/// One non-zero of the effects' design in every row of a frame.
pub struct Entries {
    pub unknowns: Vec<u32>,
    /// `None` is all ones.
    pub values: Option<Vec<f64>>,
}

impl Entries {
    /// Asks for these unknowns' columns all at once. They lie far apart, and waiting for each in turn is slow.
    pub fn prefetch(&self, by_unknown: &Matrix) {
        for run in self.unknowns.chunk_by(|a, b| a == b).take_while(|_| by_unknown.values().len() > 1 << 14) {
            vector::prefetch(by_unknown.col(run[0] as usize).as_ptr(), by_unknown.rows());
        }
    }

    #[inline]
    pub fn value(&self, row: usize) -> f64 {
        self.values.as_ref().map_or(1.0, |values| values[row])
    }
}

impl Effects {
    pub fn unknowns(&self) -> usize {
        self.outer.last().map_or(0, Outer::end)
    }

    pub fn entries(&self, chunk: &Chunk, rows: &Rows) -> Vec<Entries> {
        self.outer.iter().flat_map(|outer| outer.entries(chunk, rows, &outer.levels_of(chunk, rows))).collect()
    }
}

impl Outer {
    fn new(key: Key, slopes: Vec<usize>, tally: &LevelSums) -> Self {
        let mut levels: Vec<(u64, &[f64])> = tally.iter().collect();
        levels.sort_unstable_by_key(|(key, _)| *key);
        let numbered = levels.iter().zip(0u32..).map(|((key, _), level)| (*key, level));
        let lookup = if key.range <= 8 * levels.len() as u64 + (1 << 16) {
            let mut table = vec![0; key.range as usize];
            numbered.for_each(|(key, level)| table[key as usize] = level);
            Lookup::Dense(table)
        } else {
            Lookup::Sparse(numbered.collect())
        };
        let centres =
            (0..slopes.len()).map(|slope| levels.iter().map(|(_, sums)| sums[2 + slope] / sums[1]).collect()).collect();
        Self { key, slopes, lookup, first: 0, weights: levels.iter().map(|(_, sums)| sums[1]).collect(), centres }
    }

    pub fn levels(&self) -> usize {
        self.weights.len()
    }

    /// The unknown of a level's effect (`part` 0) or of one of its slopes.
    #[inline]
    pub fn unknown(&self, level: usize, part: usize) -> usize {
        self.first + level * (1 + self.slopes.len()) + part
    }

    pub fn end(&self) -> usize {
        self.unknown(self.levels(), 0)
    }

    pub fn levels_of(&self, chunk: &Chunk, rows: &Rows) -> Vec<u32> {
        let keys = self.key.of(chunk, rows).into_iter();
        match &self.lookup {
            Lookup::Dense(table) => keys.map(|key| table[key as usize]).collect(),
            Lookup::Sparse(map) => keys.map(|key| map.get(&key).copied().unwrap_or(0)).collect(),
        }
    }

    pub fn entries(&self, chunk: &Chunk, rows: &Rows, levels: &[u32]) -> Vec<Entries> {
        let centred = |(slot, centres): (&usize, &Vec<f64>)| {
            Some(
                rows.take(chunk.columns[*slot])
                    .iter()
                    .zip(levels)
                    .map(|(value, &level)| value - centres[level as usize])
                    .collect(),
            )
        };
        let parts = [None].into_iter().chain(self.slopes.iter().zip(&self.centres).map(centred)).enumerate();
        let unknowns = |part: usize| levels.iter().map(|&level| self.unknown(level as usize, part) as u32).collect();
        parts.map(|(part, values)| Entries { unknowns: unknowns(part), values }).collect()
    }
}

/// Finds the levels in the blueprint's sample. With `drop_singletons`, it adds the rule that drops rows which are
/// alone in a level, repeating until none is left (Correia 2015).
pub fn find(data: &Data, effects: &[Effect], blueprint: &mut Blueprint, drop_singletons: bool) -> Result<Effects> {
    let is_inner = |effect: &Effect| effect.keys == data.layout.id.as_slice();
    let resolve = |effect: &Effect| Ok((Key::new(data.layout, &effect.keys)?, data.layout.slots(&effect.slopes)?));
    let outer = effects.iter().filter(|effect| !is_inner(effect)).map(resolve).collect::<Result<Vec<_>>>()?;
    let inner_slopes: Vec<_> =
        effects.iter().filter(|effect| is_inner(effect)).flat_map(|effect| effect.slopes.clone()).collect();
    let inner = effects.iter().any(is_inner).then(|| data.layout.slots(&inner_slopes)).transpose()?;

    let dropped = outer.iter().map(|(key, _)| (key.clone(), HashSet::default())).collect();
    let mut singletons = Singletons { of_individuals: inner.is_some(), dropped };
    let most_levels = data.state_budget() / LevelSums::level_bytes(3);
    let tallies = loop {
        blueprint.rules = if drop_singletons { vec![Arc::new(singletons.clone())] } else { Vec::new() };
        let tally = Tally { sample: blueprint.resolve(data.layout)?, effects: outer.clone(), most_levels };
        let tallies = if outer.is_empty() { Vec::new() } else { data.run(tally)? };
        if !(drop_singletons && singletons.grow(&tallies)) {
            break tallies;
        }
    };

    let mut outer: Vec<(usize, Outer)> = outer
        .into_iter()
        .zip(&tallies)
        .map(|((key, slopes), tally)| Outer::new(key, slopes, tally))
        .enumerate()
        .collect();
    outer.sort_by_key(|(_, effect)| effect.end());
    let mut places = (0..outer.len()).map(|written| outer.iter().position(|(place, _)| *place == written));
    let written = effects
        .iter()
        .map(|effect| (effect.to_string(), if is_inner(effect) { None } else { places.next().flatten() }))
        .collect();
    let mut first = 0;
    for (_, effect) in &mut outer {
        effect.first = first;
        first = effect.end();
    }
    Ok(Effects { inner, outer: outer.into_iter().map(|(_, effect)| effect).collect(), written })
}

#[derive(Clone, Serialize, Deserialize)]
struct Singletons {
    of_individuals: bool,
    /// The levels of each outer effect that were found with one row.
    dropped: Vec<(Key, HashSet<u64>)>,
}

impl Singletons {
    /// Whether there were new ones.
    fn grow(&mut self, tallies: &[LevelSums]) -> bool {
        let mut has_grown = false;
        for ((_, dropped), tally) in self.dropped.iter_mut().zip(tallies) {
            tally.iter().filter(|(_, sums)| sums[0] == 1.0).for_each(|(key, _)| has_grown |= dropped.insert(key));
        }
        has_grown
    }
}

#[typetag::serde]
impl Rule for Singletons {
    fn reason(&self) -> &'static str {
        "singleton"
    }

    fn apply(&self, chunk: &Chunk, frequencies: Option<&[f64]>, keep: &mut [bool]) -> Result<()> {
        for (key, dropped) in self.dropped.iter().filter(|(_, dropped)| !dropped.is_empty()) {
            keep.iter_mut().enumerate().for_each(|(row, keep)| *keep &= !dropped.contains(&key.at(chunk, row)));
        }
        for block in blocks(chunk.offsets).filter(|_| self.of_individuals) {
            let mut kept = block.filter(|&row| keep[row]);
            if let (Some(row), None) = (kept.next(), kept.next()) {
                keep[row] = frequencies.is_some_and(|frequencies| frequencies[row] > 1.0);
            }
        }
        Ok(())
    }
}

/// For each level of each outer effect: its observations, its weight, and its weighted sum of each slope.
#[derive(Serialize, Deserialize)]
struct Tally {
    sample: Sample,
    effects: Vec<(Key, Vec<usize>)>,
    most_levels: usize,
}

register!(Tally);

impl Pass for Tally {
    type Sum = Vec<LevelSums>;

    fn add(&self, tallies: &mut Vec<LevelSums>, chunk: &Chunk) -> Result<()> {
        let rows = self.sample.rows(chunk)?;
        let ones = vec![1.0; rows.len()];
        let (counts, weights) = (rows.frequencies.as_ref().unwrap_or(&ones), rows.weights.as_ref().unwrap_or(&ones));
        tallies.resize_with(self.effects.len(), LevelSums::default);
        for (tally, (key, slopes)) in tallies.iter_mut().zip(&self.effects) {
            let mut values = Matrix::from_columns(rows.len(), [counts, weights]);
            slopes
                .iter()
                .for_each(|&slot| values.push_column(&vector::product(&rows.take(chunk.columns[slot]), weights)));
            tally.add(&key.of(chunk, &rows), &values, &ones);
        }
        Ok(())
    }

    fn check(&self, tallies: &Vec<LevelSums>) -> Result<()> {
        if tallies.iter().map(LevelSums::len).sum::<usize>() > self.most_levels {
            bail!(
                Model,
                "more than {} levels of absorbed effects do not fit in memory; {}, or raise --memory-limit",
                self.most_levels,
                super::normal::MEND
            );
        }
        Ok(())
    }
}
