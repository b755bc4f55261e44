//! How the partial sums of two shards combine.

use crate::numeric::Matrix;
use crate::numeric::newton::Evaluation;

pub trait Merge {
    /// `later` comes from shards after those already in `self`.
    fn merge(&mut self, later: Self);
}

/// Declares a struct of partial sums that merges field by field.
macro_rules! sums {
    ($(#[$meta:meta])* $visibility:vis struct $name:ident { $($(#[$doc:meta])* $shown:vis $field:ident: $type:ty),* $(,)? }) => {
        $(#[$meta])*
        #[derive(Default, serde::Serialize, serde::Deserialize)]
        $visibility struct $name { $($(#[$doc])* $shown $field: $type),* }

        impl $crate::pass::Merge for $name {
            fn merge(&mut self, later: Self) {
                $($crate::pass::Merge::merge(&mut self.$field, later.$field);)*
            }
        }
    };
}

pub(crate) use sums;

impl Merge for f64 {
    fn merge(&mut self, later: Self) {
        *self += later;
    }
}

impl Merge for u64 {
    fn merge(&mut self, later: Self) {
        *self += later;
    }
}

/// Whether something happened in any shard.
impl Merge for bool {
    fn merge(&mut self, later: Self) {
        *self |= later;
    }
}

/// Element by element; the longer one's tail is kept.
impl<T: Merge> Merge for Vec<T> {
    fn merge(&mut self, later: Self) {
        let mut later = later.into_iter();
        self.iter_mut().zip(&mut later).for_each(|(mine, later)| mine.merge(later));
        self.extend(later);
    }
}

impl<T: Merge, const N: usize> Merge for [T; N] {
    fn merge(&mut self, later: Self) {
        self.iter_mut().zip(later).for_each(|(mine, later)| mine.merge(later));
    }
}

impl<T: Merge> Merge for Option<T> {
    fn merge(&mut self, later: Self) {
        match (self.as_mut(), later) {
            (Some(mine), Some(later)) => mine.merge(later),
            (None, later) => *self = later,
            (_, None) => {}
        }
    }
}

impl<K: Ord, T: Merge> Merge for std::collections::BTreeMap<K, T> {
    fn merge(&mut self, later: Self) {
        for (key, value) in later {
            match self.get_mut(&key) {
                Some(mine) => mine.merge(value),
                None => drop(self.insert(key, value)),
            }
        }
    }
}

/// The empty matrix stands for zero of any shape.
impl Merge for Matrix {
    fn merge(&mut self, later: Self) {
        if self.rows() == 0 && self.cols() == 0 {
            *self = later;
        } else if !later.values().is_empty() {
            self.add_scaled(1.0, &later);
        }
    }
}

impl Merge for Evaluation {
    fn merge(&mut self, later: Self) {
        self.value += later.value;
        self.gradient.merge(later.gradient);
        self.hessian.merge(later.hessian);
    }
}

/// The least and the greatest of the values seen.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Extremes {
    pub min: f64,
    pub max: f64,
}

impl Default for Extremes {
    fn default() -> Self {
        Self { min: f64::INFINITY, max: f64::NEG_INFINITY }
    }
}

impl Extremes {
    #[inline]
    pub fn add(&mut self, value: f64) {
        self.min = if value < self.min { value } else { self.min };
        self.max = if value > self.max { value } else { self.max };
    }
}

impl Merge for Extremes {
    fn merge(&mut self, later: Self) {
        (self.min, self.max) = (self.min.min(later.min), self.max.max(later.max));
    }
}
