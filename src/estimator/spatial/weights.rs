//! The weights `W`, from an edge list and the units' keys.

use foldhash::{HashMap, HashMapExt};

use crate::error::{Result, bail};
use crate::estimator::Fit;
use crate::numeric::compressed::Compressed;
use crate::numeric::{Matrix, vector};
use crate::pass::design::Column;
use crate::pass::edges::{Edge, EdgeList};

pub struct Weights {
    /// `W / scale`. Its spectral radius is at most 1, so the spatial coefficient ranges over (−1, 1).
    pub matrix: Compressed,
    pub scale: f64,
    /// Whether it is a symmetric matrix with its rows rescaled, and so similar to a symmetric one.
    pub is_symmetrisable: bool,
    /// The sums of its rows; exactly 1 or 0 if they were normalised.
    sums: Vec<f64>,
}

impl Weights {
    /// `units` are the key's name and its values.
    pub fn new(list: &EdgeList, units: (&str, &[String]), normalize: bool) -> Result<Self> {
        let given = Compressed::new(units.1.len(), &entries(list, units)?);
        let (totals, is_symmetrisable) = (given.row_sums(), given.is_symmetric());
        if normalize {
            let sums = totals.iter().map(|total| f64::from(*total > 0.0)).collect();
            return Ok(Self {
                matrix: given.map(|row, _, value| value / totals[row]),
                scale: 1.0,
                is_symmetrisable,
                sums,
            });
        }
        let scale = given.spectral_bound();
        let sums = totals.iter().map(|total| total / scale).collect();
        Ok(Self { matrix: given.map(|_, _, value| value / scale), scale, is_symmetrisable, sums })
    }

    /// Adds `W × column` to `values` and returns it. The column's centre is lagged apart, to keep its digits.
    pub fn lag(&self, values: &mut Matrix, column: &Column) -> Column {
        let mean_sum = vector::sum(&self.sums) / self.sums.len() as f64;
        let mut lagged = self.matrix.apply(values.col(column.index));
        lagged.iter_mut().zip(&self.sums).for_each(|(value, sum)| *value += column.centre * (sum - mean_sum));
        values.push_column(&lagged);
        Column { index: values.cols() - 1, centre: column.centre * mean_sum, ..column.clone() }
    }

    /// `W × values`, whose first column is the constant.
    pub fn lag_all(&self, values: &Matrix) -> Matrix {
        let mut lagged = self.matrix.times(values);
        lagged.col_mut(0).copy_from_slice(&self.sums);
        lagged
    }

    pub fn report(&self, fit: &mut Fit) {
        fit.count("n_edges", self.matrix.values().len() as f64);
        let islands = self.sums.iter().filter(|sum| **sum == 0.0).count();
        if islands > 0 {
            fit.warn(format!("no edge starts from {islands} of the units, so their spatial lags are zero"));
        }
    }
}

/// The edges of positive weight by the places of their units, sorted.
fn entries(list: &EdgeList, (key, labels): (&str, &[String])) -> Result<Vec<([u32; 2], f64)>> {
    let (file, mut places) = (&list.name, HashMap::with_capacity(labels.len()));
    for (label, place) in labels.iter().zip(0u32..) {
        if places.insert(label.as_str(), place).is_some() {
            bail!(
                Data,
                "`{key}` is {label} in more than one row, and a spatial model needs one row for each unit; pick one period with `sample`"
            );
        }
    }
    let locate = |end: usize| {
        let place = |label: &String| match places.get(label.as_str()) {
            Some(&place) => Ok(place),
            None => bail!(
                Data,
                "{file} links the unit {label}, but no usable row has that `{key}`; fill in its missing values, or remove its edges"
            ),
        };
        list.labels[end].iter().map(place).collect::<Result<Vec<u32>>>()
    };
    let (sources, targets) = (locate(0)?, locate(1)?);
    let entry = |Edge { ends: [from, to], weight }: &Edge| ([sources[*from as usize], targets[*to as usize]], *weight);
    let mut entries: Vec<([u32; 2], f64)> = list.edges.iter().map(entry).filter(|entry| entry.1 != 0.0).collect();
    entries.sort_unstable_by_key(|entry| entry.0);

    for (index, &([from, to], weight)) in entries.iter().enumerate() {
        let fault = if index > 0 && entries[index - 1].0 == [from, to] {
            "more than once; keep one"
        } else if from == to {
            "but a unit cannot be its own neighbour; remove it"
        } else if weight < 0.0 {
            "with a negative weight; correct it"
        } else {
            continue;
        };
        bail!(Data, "{file} has the edge from {} to {} {fault}", labels[from as usize], labels[to as usize]);
    }
    if entries.is_empty() {
        bail!(Data, "{file} has no edge with a positive weight; add the units' neighbours to it");
    }
    Ok(entries)
}
