//! The passes that accumulate cross-products.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::fourth::{self, FourthMoments, Listed, Scores};
use super::transforms::Blend;
use super::{Chunk, Data, Pass, Places, Rows, View, register, sums};
use crate::error::{Result, bail};
use crate::numeric::lanes::BlockMoments;
use crate::numeric::{Matrix, factor};

/// Up to so many periods, sums are cheap to keep for each number of rows.
pub const SHORT_SPAN: i64 = 64;

/// A view's cross-products, `Σ w v v'`.
#[derive(Serialize, Deserialize)]
pub struct CrossProducts(pub View);

/// A view's cross-products, split into those within and those between individuals.
#[derive(Serialize, Deserialize)]
pub struct SplitProducts {
    view: View,
    /// Whether individuals of each size are summed apart, as any transformation that depends on the size needs.
    by_size: bool,
    most_sizes: usize,
    fourth: Option<Listed>,
}

sums! {
    #[derive(Clone)]
    pub struct PanelMoments {
        /// `Σ w (v − v̄)(v − v̄)'` over rows.
        pub within: Matrix,
        /// `Σ v̄ v̄'` over the individuals with each number of rows.
        pub by_size: BTreeMap<u64, Matrix>,
        /// In place of `by_size`: over all individuals, weighted by their total weight and not.
        pooled: [Matrix; 2],
        /// Empty unless they suit the design.
        fourth: FourthMoments,
    }
}

/// Refuses a design whose `copies` of a square matrix would not fit in memory.
pub fn claim_products(data: &Data, width: usize, copies: usize) -> Result<()> {
    let what = format!("the cross-products of {width} columns");
    data.claim_sum(copies * width * width, &what, "absorb large factors with `| name`")
}

register!(CrossProducts);

impl CrossProducts {
    pub fn new(data: &Data, view: &View) -> Result<Self> {
        claim_products(data, view.design.width(), 2).map(|()| Self(view.clone()))
    }
}

impl Pass for CrossProducts {
    type Sum = Matrix;

    fn add(&self, sum: &mut Matrix, chunk: &Chunk) -> Result<()> {
        self.0.pieces(chunk, |frame, places| {
            places.add_square(sum, frame.gram());
            Ok(())
        })
    }
}

register!(SplitProducts);

impl SplitProducts {
    /// `by_size` needs an unweighted sample.
    pub fn new(data: &Data, view: &View, by_size: bool) -> Result<Self> {
        let width = view.design.width();
        claim_products(data, width, 3)?;
        // A narrow design is split by size anyway, so that models with the same terms ask for the same pass.
        let is_short = data.layout.time.as_ref().is_some_and(|time| time.span <= SHORT_SPAN);
        let by_size = by_size || (width <= 32 && is_short && !view.sample.is_weighted());
        // Those within individuals cost little more than the cross-products, which they include.
        let is_plain = by_size && view.transforms.is_empty() && fourth::suits(data.layout, &view.sample);
        let fourth = Listed::Within.for_width(width).filter(|_| is_plain);
        Ok(Self { view: view.clone(), by_size, most_sizes: data.state_budget() / (24 * width * width), fourth })
    }

    /// With these [fourth moments](fourth), where any suit the design.
    pub fn listing(self, data: &Data, listed: Listed) -> Result<Self> {
        if let (Some(_), Listed::Both, Some(time)) = (self.fourth, listed, &data.layout.time) {
            let numbers = time.span as usize * self.view.design.width().pow(4);
            data.claim_sum(numbers, "the fourth moments", "use fewer terms")?;
        }
        Ok(Self { fourth: self.fourth.and(Some(listed)), ..self })
    }
}

impl Pass for SplitProducts {
    type Sum = PanelMoments;

    fn add(&self, sum: &mut PanelMoments, chunk: &Chunk) -> Result<()> {
        self.view.pieces(chunk, |mut frame, places| {
            if !self.by_size {
                let means = frame.demean();
                places.add_square(&mut sum.within, frame.gram());
                sum.add_pooled(&frame.rows, &means, places);
                return Ok(());
            }
            let sizes = BySize::of(&frame.rows);
            let (means, within) = if let Some(listed) = self.fourth {
                let own = BlockMoments::of(&sizes.blocks, &frame.values);
                let within = listed.add(&mut sum.fourth, &own, &sizes);
                (own.means, within)
            } else {
                (frame.demean().pick_rows(&sizes.order), frame.gram())
            };
            places.add_square(&mut sum.within, within);
            for (size, members) in sizes.classes() {
                places.add_square(sum.by_size.entry(size).or_default(), means.band(members).gram());
            }
            Ok(())
        })?;
        self.check(sum)
    }

    fn covers(&self) -> Option<Self> {
        let simpler = || Self { view: self.view.clone(), fourth: Some(Listed::Within), ..*self };
        (self.fourth == Some(Listed::Both)).then(simpler)
    }

    fn check(&self, sum: &PanelMoments) -> Result<()> {
        if sum.by_size.len() > self.most_sizes {
            bail!(
                Model,
                "cross-products for more than {} different panel lengths do not fit in memory; raise --memory-limit",
                self.most_sizes
            );
        }
        Ok(())
    }
}

/// A frame's individuals in the order of their numbers of rows.
pub struct BySize {
    order: Vec<usize>,
    pub blocks: Vec<Range<usize>>,
}

impl BySize {
    fn of(rows: &Rows) -> Self {
        let block = |individual: &usize| rows.offsets[*individual]..rows.offsets[individual + 1];
        let mut order = Vec::from_iter(0..rows.blocks().len());
        order.sort_by_key(|individual| block(individual).len());
        Self { blocks: order.iter().map(block).collect(), order }
    }

    /// Each number of rows, with the places of the individuals that have it.
    pub fn classes(&self) -> impl Iterator<Item = (u64, Range<usize>)> {
        self.blocks.chunk_by(|a, b| a.len() == b.len()).scan(0, |end, class| {
            *end += class.len();
            Some((class[0].len() as u64, *end - class.len()..*end))
        })
    }
}

impl PanelMoments {
    fn add_pooled(&mut self, rows: &Rows, means: &Matrix, places: &Places) {
        let roots: Vec<f64> = rows.blocks().map(|block| rows.weight_of(block).sqrt()).collect();
        places.add_square(&mut self.pooled[0], means.scaled_rows(&roots).gram());
        places.add_square(&mut self.pooled[1], means.gram());
    }

    /// The scores after `blend`, if the pass had the fourth moments for them.
    pub fn scores(&self, blend: Blend) -> Option<Scores> {
        Scores::new(&self.fourth, blend, self.between_individuals()[(0, 0)])
    }

    /// `Σ weight(T) v̄ v̄'` over individuals. Needs the split by size.
    pub fn between(&self, weight: impl Fn(f64) -> f64) -> Matrix {
        let mut sum = Matrix::zeros(self.within.rows(), self.within.cols());
        self.by_size.iter().for_each(|(&size, gram)| sum.add_scaled(weight(size as f64), gram));
        sum
    }

    /// `Σ v̄ v̄'` over rows, with their weights.
    pub fn between_rows(&self) -> Matrix {
        if self.by_size.is_empty() { self.pooled[0].clone() } else { self.between(|size| size) }
    }

    /// `Σ v̄ v̄'` over individuals.
    pub fn between_individuals(&self) -> Matrix {
        if self.by_size.is_empty() { self.pooled[1].clone() } else { self.between(|_| 1.0) }
    }

    /// `Σ w v v'` over rows.
    pub fn total(&self) -> Matrix {
        let mut total = self.between_rows();
        total.add_scaled(1.0, &self.within);
        total
    }

    /// A root of the cross-products that the view would have after [`Blends`](super::transforms::Blends), without
    /// another pass. Needs the split by size.
    pub fn blended_root(&self, blends: &[Blend]) -> Matrix {
        let width = self.within.cols();
        let within = factor::root(&self.within);
        let copies: Vec<Matrix> = blends.iter().map(|blend| within.clone().scaled(blend.within)).collect();
        let mut between = Matrix::zeros(width * blends.len(), width * blends.len());
        for (row, a) in blends.iter().enumerate() {
            for (col, b) in blends.iter().enumerate() {
                between.add_block(
                    row * width,
                    col * width,
                    1.0,
                    &self.between(|size| size * a.on_means(size) * b.on_means(size)),
                );
            }
        }
        Matrix::stacked(between.cols(), &[factor::root(&between), Matrix::beside(within.rows(), &copies)])
    }
}
