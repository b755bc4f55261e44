//! The passes that accumulate cross-products.

use std::borrow::Cow;
use std::collections::BTreeMap;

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
        let is_plain = view.transforms.is_empty() && fourth::suits(data.layout, &view.sample);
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
            let classes = if self.by_size { SizeClass::all(&frame.rows) } else { Vec::new() };
            let (means, within) = if let Some(listed) = self.fourth {
                let own = BlockMoments::of(&frame.rows.offsets, &frame.values);
                let within = listed.add(&mut sum.fourth, &frame.rows, &own, &classes);
                (own.means, within)
            } else {
                (frame.demean(), frame.gram())
            };
            places.add_square(&mut sum.within, within);
            for class in &classes {
                places.add_square(sum.by_size.entry(class.size).or_default(), class.pick(&means).gram());
            }
            if !self.by_size {
                sum.add_pooled(&frame.rows, &means, places);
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

/// A frame's individuals that have one number of rows.
pub struct SizeClass {
    pub size: u64,
    members: Vec<usize>,
}

impl SizeClass {
    fn all(rows: &Rows) -> Vec<Self> {
        let sizes: Vec<u64> = rows.blocks().map(|block| block.len() as u64).collect();
        let mut order: Vec<usize> = (0..sizes.len()).collect();
        order.sort_by_key(|&individual| sizes[individual]);
        let class = |members: &[usize]| Self { size: sizes[members[0]], members: members.to_vec() };
        order.chunk_by(|&a, &b| sizes[a] == sizes[b]).map(class).collect()
    }

    /// The members' rows of a matrix that has one for each individual.
    pub fn pick<'m>(&self, values: &'m Matrix) -> Cow<'m, Matrix> {
        if self.members.len() == values.rows() {
            Cow::Borrowed(values)
        } else {
            Cow::Owned(values.pick_rows(&self.members))
        }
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
