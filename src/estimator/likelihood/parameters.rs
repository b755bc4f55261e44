//! The parameters that the search moves, and the coefficients they stand for.
//!
//! An equation's parameters belong to its centred and whitened regressors, so a step of 1 moves its index by one unit
//! of its error whatever the regressors' scales and offsets. Scales and correlations move as `ln` and `atanh`.

use std::ops::Range;

use super::batch::{Index, Source};
use crate::error::{Result, bail};
use crate::estimator::linear::basis::Root;
use crate::numeric::restriction::LinearEquation;
use crate::numeric::{Matrix, factor, vector};
use crate::pass::design::Column;

/// From a parameter's line to its own range.
#[derive(Clone, Copy, PartialEq)]
pub enum Link {
    Identity,
    Exp,
    Tanh,
    /// Probabilities from the log odds of all but the last against the last.
    Shares,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Intercept {
    Own,
    Absent,
    /// Cut points or individual effects take its place.
    Implied,
}

impl Intercept {
    pub fn of(is_present: bool) -> Self {
        if is_present { Self::Own } else { Self::Absent }
    }
}

/// The parameters of one index. Its coefficients are `link(natural × θ + shift)`.
#[derive(Clone)]
pub struct Block {
    pub names: Vec<String>,
    pub omitted: Vec<String>,
    pub link: Link,
    /// Upper triangular.
    pub natural: Matrix,
    pub shift: Vec<f64>,
    /// Each regressor's root mean square in units of the index; zero for what is not a slope.
    pub spreads: Vec<f64>,
    pub start: Vec<f64>,
    /// The index's weights on the view's columns, for each parameter and for none. Empty for cut points.
    pub weights: Matrix,
    pub offset: Vec<f64>,
    /// The constant that each parameter adds to the index, where the intercept is implied.
    pub implied: Vec<f64>,
    pub has_intercept: bool,
}

impl Block {
    /// The regressors that are independent of those before them, under `prefix/` if there is a prefix.
    pub fn equation(prefix: &str, root: &Root, regressors: &[Column], intercept: Intercept) -> Self {
        let constant = (intercept != Intercept::Absent).then(Column::intercept);
        let basis = root.basis(&constant.iter().chain(regressors).cloned().collect::<Vec<_>>());
        let (weights, columns) = (basis.orthonormal.clone().scaled(root.weight.sqrt()), &basis.columns);
        let centred = weights.pick_rows(&columns.iter().map(|column| column.index).collect::<Vec<_>>());
        let natural = basis.centring(0.0).matrix.times(&centred);
        let kept: Vec<usize> = (usize::from(intercept == Intercept::Implied)..basis.len()).collect();
        let named = |name: &String| if prefix.is_empty() { name.clone() } else { format!("{prefix}/{name}") };
        let spread = |&place: &usize| {
            let squares = root.squares(basis.combinations.col(place));
            if columns[place].is_intercept() { 0.0 } else { (squares / root.weight).sqrt() }
        };
        Self {
            names: kept.iter().map(|&place| named(&columns[place].name)).collect(),
            omitted: basis.omitted.iter().map(named).collect(),
            link: Link::Identity,
            implied: if intercept == Intercept::Implied { vector::pick(&natural.row(0), &kept) } else { Vec::new() },
            natural: natural.pick(&kept),
            shift: vec![0.0; kept.len()],
            spreads: kept.iter().map(spread).collect(),
            start: vec![0.0; kept.len()],
            weights: weights.pick_columns(&kept),
            offset: vec![0.0; root.width()],
            has_intercept: intercept == Intercept::Own,
        }
    }

    fn plain(names: Vec<String>, link: Link, start: Vec<f64>) -> Self {
        let size = start.len();
        Self {
            names,
            omitted: Vec::new(),
            link,
            natural: Matrix::identity(size),
            shift: vec![0.0; size],
            spreads: vec![0.0; size],
            start,
            weights: Matrix::default(),
            offset: Vec::new(),
            implied: Vec::new(),
            has_intercept: false,
        }
    }

    /// An index that is the same in every row: `origin + θ`, starting at `origin`.
    pub fn constant(name: &str, link: Link, origin: f64, root: &Root) -> Self {
        let ones = vector::unit(root.width(), 0);
        Self {
            shift: vec![origin],
            offset: ones.iter().map(|one| one * origin).collect(),
            weights: Matrix::from_columns(ones.len(), [&ones]),
            ..Self::plain(vec![name.to_owned()], link, vec![0.0])
        }
    }

    /// The cut points of an ordered model, which follow its equation and give two indices: the lower and the upper.
    pub fn cuts(start: Vec<f64>) -> Self {
        Self::plain((1..=start.len()).map(|cut| format!("cut{cut}")).collect(), Link::Identity, start)
    }

    /// Probabilities that add up to 1. They give no index.
    pub fn shares(names: Vec<String>) -> Self {
        let start = vec![0.0; names.len() - 1];
        Self::plain(names, Link::Shares, start)
    }

    /// For an index whose error has the size `unit`, and whose outcome is taken less `centre`.
    pub fn located(mut self, centre: f64, unit: f64) -> Self {
        self.shift.iter_mut().take(1).for_each(|intercept| *intercept = centre);
        vector::scale(&mut self.spreads, unit.recip());
        vector::scale(&mut self.start, unit.recip());
        Self { weights: self.weights.scaled(unit), natural: self.natural.scaled(unit), ..self }
    }

    /// Starts the intercept, if there is one, at `value`.
    pub fn starting_at(mut self, value: f64) -> Self {
        if self.has_intercept {
            self.start[0] = value / self.weights[(0, 0)];
        }
        self
    }

    fn indices(&self, first: usize) -> Vec<Index> {
        let sources = if self.link == Link::Shares {
            Vec::new()
        } else if self.offset.is_empty() {
            [true, false].map(|is_below| Source::Cut { count: self.start.len(), is_below }).into()
        } else {
            vec![Source::Columns { weights: self.weights.clone(), offset: self.offset.clone() }]
        };
        sources.into_iter().map(|source| Index { first, source }).collect()
    }

    /// The coefficients with their derivatives, given the values before the link.
    fn linked(&self, linear: &[f64]) -> (Vec<f64>, Matrix) {
        let each = |link: fn(f64) -> [f64; 2]| {
            let slope = |row: usize, col: usize| if row == col { link(linear[row])[1] } else { 0.0 };
            (linear.iter().map(|value| link(*value)[0]).collect(), Matrix::from_fn(linear.len(), linear.len(), slope))
        };
        match self.link {
            Link::Identity => each(|value| [value, 1.0]),
            Link::Exp => each(|value| [value.exp(); 2]),
            Link::Tanh => each(|value| [value.tanh(), value.cosh().powi(-2)]),
            Link::Shares => {
                let shares = shares(linear);
                let slope = |row: usize, col: usize| shares[row] * (f64::from(row == col) - shares[col]);
                let slopes = Matrix::from_fn(shares.len(), linear.len(), slope);
                (shares, slopes)
            }
        }
    }

    /// The value before the link; not finite if the coefficient is out of range.
    fn unlinked(&self, coefficient: f64) -> f64 {
        match self.link {
            Link::Identity => coefficient,
            Link::Exp => coefficient.ln(),
            Link::Tanh => coefficient.atanh(),
            Link::Shares => f64::NAN,
        }
    }
}

/// The probabilities of [`Link::Shares`].
pub fn shares(log_odds: &[f64]) -> Vec<f64> {
    let mut shares = [log_odds, &[0.0]].concat();
    vector::softmax(&mut shares);
    shares
}

/// All of a model's blocks. Only a block of shares has more names than parameters, and it comes last.
pub struct Parameters {
    pub blocks: Vec<Block>,
    pub names: Vec<String>,
    pub omitted: Vec<String>,
    pub spreads: Vec<f64>,
    pub start: Vec<f64>,
    pub natural: Matrix,
    shift: Vec<f64>,
}

impl Parameters {
    pub fn new(blocks: Vec<Block>) -> Self {
        let numbers = |part: fn(&Block) -> &Vec<f64>| blocks.iter().flat_map(part).copied().collect();
        let texts = |part: fn(&Block) -> &Vec<String>| blocks.iter().flat_map(part).cloned().collect();
        let mut parameters = Self {
            names: texts(|block| &block.names),
            omitted: texts(|block| &block.omitted),
            spreads: numbers(|block| &block.spreads),
            start: numbers(|block| &block.start),
            shift: numbers(|block| &block.shift),
            natural: Matrix::block_diagonal(&blocks.iter().map(|block| block.natural.clone()).collect::<Vec<_>>()),
            blocks,
        };
        // The constant that whitening adds to an ordered model's index comes out of its cut points.
        for cut in parameters.cuts() {
            for (slope, constant) in parameters.blocks[0].implied.iter().enumerate() {
                parameters.natural[(cut, slope)] = -constant;
            }
        }
        parameters
    }

    fn cuts(&self) -> Range<usize> {
        let cuts = self.spans().find(|(block, _)| block.offset.is_empty() && block.link == Link::Identity);
        cuts.map_or(0..0, |(_, span)| span)
    }

    pub fn len(&self) -> usize {
        self.start.len()
    }

    /// Each block with the places of its parameters.
    pub fn spans(&self) -> impl Iterator<Item = (&Block, Range<usize>)> {
        self.blocks.iter().scan(0, |end, block| {
            *end += block.start.len();
            Some((block, *end - block.start.len()..*end))
        })
    }

    pub fn link(&self, place: usize) -> Link {
        self.spans().find(|(_, span)| span.contains(&place)).map_or(Link::Shares, |(block, _)| block.link)
    }

    pub fn slopes(&self) -> Vec<usize> {
        (0..self.len()).filter(|&place| self.spreads[place] > 0.0).collect()
    }

    pub fn indices(&self) -> Vec<Index> {
        self.spans().flat_map(|(block, span)| block.indices(span.start)).collect()
    }

    /// The coefficients at a point, and their derivatives in it.
    pub fn coefficients(&self, point: &[f64]) -> (Vec<f64>, Matrix) {
        let linear = vector::combined(&self.shift, 1.0, &self.natural.apply(point));
        let (values, slopes): (Vec<_>, Vec<_>) = self.spans().map(|(block, span)| block.linked(&linear[span])).unzip();
        (values.concat(), Matrix::block_diagonal(&slopes).times(&self.natural))
    }

    /// The point with these coefficients.
    pub fn point(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut point = vec![0.0; self.len()];
        for (block, span) in self.spans() {
            let earlier = self.natural.apply(&point);
            let own = |place: usize| block.unlinked(coefficients[place]) - self.shift[place] - earlier[place];
            let solved = factor::upper_inverse(&block.natural).apply(&span.clone().map(own).collect::<Vec<_>>());
            point[span].copy_from_slice(&solved);
        }
        point
    }

    /// A constraint on the coefficients as one on the parameters.
    pub fn constraint(&self, equation: &LinearEquation) -> Result<LinearEquation> {
        let named = || (0..self.len()).filter(|&place| equation.weights[place] != 0.0);
        let curved = self.spans().filter(|(block, _)| block.link != Link::Identity);
        let Some((block, place)) = curved
            .flat_map(|(block, span)| named().find(|place| span.contains(place)).map(|place| (block, place)))
            .next()
        else {
            let value = equation.value - vector::dot(&equation.weights, &self.shift);
            return Ok(LinearEquation { weights: self.natural.t_apply(&equation.weights), value });
        };
        let (name, value) = (&self.names[place], block.unlinked(equation.value / equation.weights[place]));
        if named().count() > 1 {
            bail!(Usage, "a constraint can only set `{name}` to a number; test other relations with `wald`");
        } else if !value.is_finite() {
            bail!(
                Usage,
                "a constraint puts `{name}` on the edge of its range or outside; fit the simpler model instead"
            );
        }
        Ok(LinearEquation { weights: vector::unit(self.len(), place), value: value - self.shift[place] })
    }
}
