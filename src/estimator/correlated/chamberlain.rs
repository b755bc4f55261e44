//! Chamberlain's minimum-distance estimator of `y_it = x_it'β + c_i + ε_it`.
//!
//! With `p_i` the regressors of all periods and `c_i` projected on them, period `t`'s regression on `p_i` has the
//! coefficients `δ`, plus `β` in its own block. Minimising the distance of the unrestricted coefficients from that
//! pattern is GMM on the moments `Σ q_i (y_it − x_it'β − q_i'γ)`, with `q_i` an orthonormal basis of `p_i`, weighted
//! by their covariance at the unrestricted fits. Every variable is first centred within each period.
//!
//! Chamberlain (1982), *Journal of Econometrics* 18. It matches plm's `piest`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail, fault};
use crate::estimator::linear::basis::{Basis, Root};
use crate::estimator::linear::equation::Equation;
use crate::estimator::linear::model::Linear;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::inference::wald;
use crate::numeric::factor::Cholesky;
use crate::numeric::linear_gmm::Moments;
use crate::numeric::qr::{COLLINEAR, Qr};
use crate::numeric::restriction::Restriction;
use crate::numeric::{Matrix, vector};
use crate::pass::coverage::balanced_periods;
use crate::pass::design::Column;
use crate::pass::moments::CrossProducts;
use crate::pass::transforms::Histories;
use crate::pass::{Chunk, Data, Merge, Pass, View, register};
use crate::results::TestResult;
use crate::spec::model::{ModelSpec, Supports};

const MEND: &str = "use fewer periods or regressors, or `fe` or `mundlak`";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Chamberlain {}

struct MinimumDistance(Linear);

impl Options for Chamberlain {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let model = Linear::new(spec, setting, Supports::PLAIN)?;
        model.formula.plain()?;
        Ok(Box::new(MinimumDistance(model)))
    }
}

impl Estimator for MinimumDistance {
    fn needs(&self) -> Needs {
        Needs { id: Some("`chamberlain`"), time: Some("`chamberlain`"), ..self.0.needs() }
    }

    fn passes(&self) -> Vec<String> {
        let moments = ["covariance of the moments, unrestricted", "covariance of the moments, restricted"];
        ["rows, levels and centres", "cross-products of all periods"]
            .into_iter()
            .chain(moments)
            .map(String::from)
            .collect()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let survey = self.0.blueprint.survey(data)?;
        let periods = balanced_periods(data, &survey, "`chamberlain`", "`fe` or `mundlak`")?;
        let wide = Wide::new(data, &survey.view, periods)?;
        let equation = self.0.equation(&survey).without_intercept();
        let system = System::new(data, &wide, &equation)?;

        let (slopes, moments) = (Vec::from_iter(0..system.regressors.len()), system.moments());
        let free = Restriction::none(moments.names.len());
        let unrestricted = system.whitener(data, system.unrestricted_residuals())?;
        let estimates = moments.solve(Some(&unrestricted), &free)?.coefficients;
        let restricted = system.whitener(data, system.residuals(&estimates))?;

        let mut fit = self.0.start(data, &survey);
        (fit.terms, fit.omitted) = (system.regressors.names(), system.regressors.omitted.clone());
        fit.estimates = vector::pick(&estimates, &slopes);
        fit.covariance = moments.solve(Some(&restricted), &free)?.bread().pick(&slopes);
        fit.vcov = "minimum distance".to_owned();
        wald::test_model(&mut fit, &slopes, &Matrix::identity(slopes.len()));
        let distance = vector::squared_norm(&restricted.apply(&moments.at(&estimates)));
        fit.test("overid", TestResult::chi_squared(distance, (moments.outcome.len() - estimates.len()) as f64));
        Ok(fit)
    }
}

/// The panel with one row for each individual.
struct Wide {
    view: View,
    periods: usize,
    root: Root,
    means: Vec<f64>,
}

impl Wide {
    fn new(data: &Data, view: &View, periods: usize) -> Result<Self> {
        let width = periods * view.design.width();
        data.claim_sum(2 * width * width, &format!("the cross-products of {periods} periods"), MEND)?;
        let view = view.then(Histories { periods });
        let gram = data.run(CrossProducts(view.clone()))?;
        let means = gram.col(0).iter().map(|total| total / gram[(0, 0)]).collect();
        Ok(Self { view, periods, root: Root::of(&gram, gram[(0, 0)])?, means })
    }

    /// The weights of a design column's value in each period, less its mean there.
    fn centred(&self, column: usize) -> Matrix {
        Matrix::from_fn(self.means.len(), self.periods, |row, period| {
            let index = column * self.periods + period;
            f64::from(row == index) - f64::from(row == 0) * self.means[index]
        })
    }

    /// The regressors that still vary, and are not collinear, without the means of individuals and of periods.
    fn identified(&self, regressors: &[Column]) -> Basis {
        let share = 1.0 / self.periods as f64;
        let demeaning = Matrix::from_fn(self.periods, self.periods, |row, col| f64::from(row == col) - share);
        let deviations = |column| self.root.matrix.times(&self.centred(column)).times(&demeaning).values().to_vec();
        let columns = (0..self.view.design.width()).map(deviations);
        let matrix = Matrix::from_columns(self.root.matrix.rows() * self.periods, columns);
        // An indicator has no noise of its own, but its cross-products have.
        let plain = |column: &Column| Column {
            centre: 0.0,
            noise: column.noise + 1e-14 * f64::from(column.is_level),
            ..column.clone()
        };
        let root = Root { matrix, weight: self.root.weight * self.periods as f64 };
        root.basis(&regressors.iter().map(plain).collect::<Vec<_>>())
    }
}

/// The regressions of all periods. Its matrices hold weights on the wide view's columns.
struct System<'a> {
    wide: &'a Wide,
    regressors: Basis,
    /// A column for each period.
    outcomes: Matrix,
    /// `p`: for each regressor, a column for each period.
    histories: Matrix,
    /// `q`.
    orthonormal: Matrix,
    /// `q` in the root's rows.
    factor: Qr,
}

impl<'a> System<'a> {
    fn new(data: &Data, wide: &'a Wide, equation: &Equation) -> Result<Self> {
        let (regressors, periods) = (wide.identified(&equation.regressors), wide.periods);
        let (count, individuals) = (regressors.len() * periods * periods, wide.root.weight);
        if regressors.len() == 0 {
            bail!(Model, "no regressor varies both between individuals and over time; add one that does");
        } else if count as f64 >= individuals {
            bail!(Model, "{count} moments need more individuals than the {individuals} here; {MEND}");
        }
        data.claim_sum(2 * count * count, &format!("the covariance of {count} moments"), MEND)?;
        let parts: Vec<Matrix> = regressors.columns.iter().map(|column| wide.centred(column.index)).collect();
        let histories = Matrix::beside(wide.means.len(), &parts);
        let values = wide.root.matrix.times(&histories);
        let owner = |index: usize| &regressors.columns[index / periods];
        let floor = |index| COLLINEAR * vector::squared_norm(values.col(index)) + owner(index).noise * individuals;
        let factor = Qr::new(&values, &(0..values.cols()).map(floor).collect::<Vec<_>>());
        if let Some(lost) = (0..values.cols()).find(|index| !factor.kept.contains(index)) {
            bail!(
                Model,
                "in some period `{}` is the same for all individuals, or follows from the regressors' other periods, as a lag or a trend does; remove it, or use `fe`",
                owner(lost).name
            );
        }
        let (outcomes, orthonormal) = (wide.centred(equation.outcome.index), histories.times(&factor.r_inverse()));
        Ok(Self { wide, regressors, outcomes, histories, orthonormal, factor })
    }

    /// `Σ q_i y_it`, a column for each period.
    fn projected_outcomes(&self) -> Matrix {
        self.factor.q.t_times(&self.wide.root.matrix.times(&self.outcomes))
    }

    /// In `β` and then `γ`; one period's moments after another's.
    fn moments(&self) -> Moments {
        let (periods, size, slopes) = (self.wide.periods, self.histories.cols(), self.regressors.len());
        let regressors = Matrix::from_fn(periods * size, slopes + size, |row, col| match col.checked_sub(slopes) {
            None => self.factor.r[(row % size, col * periods + row / size)],
            Some(projection) => f64::from(row % size == projection),
        });
        let mut names = self.regressors.names();
        names.resize(slopes + size, "the effect".to_owned());
        let outcome = self.projected_outcomes().values().to_vec();
        Moments { regressors, outcome, floors: vec![0.0; names.len()], names }
    }

    fn unrestricted_residuals(&self) -> Matrix {
        let mut residuals = self.outcomes.clone();
        residuals.add_scaled(-1.0, &self.orthonormal.times(&self.projected_outcomes()));
        residuals
    }

    fn residuals(&self, estimates: &[f64]) -> Matrix {
        let (slopes, projection) = estimates.split_at(self.regressors.len());
        let (effect, mut residuals) = (self.orthonormal.apply(projection), self.outcomes.clone());
        for (period, residual) in residuals.columns_mut().enumerate() {
            vector::add_scaled(residual, -1.0, &effect);
            for (place, slope) in slopes.iter().enumerate() {
                vector::add_scaled(residual, -slope, self.histories.col(place * self.wide.periods + period));
            }
        }
        residuals
    }

    fn whitener(&self, data: &Data, residuals: Matrix) -> Result<Matrix> {
        let pass = MomentProducts { view: self.wide.view.clone(), residuals, instruments: self.orthonormal.clone() };
        let cholesky = Cholesky::with_tolerance(&data.run(pass)?, 1e-10).ok_or_else(|| {
            fault!(
                Model,
                "the covariance of the moments is singular, as when few individuals change a regressor; {MEND}"
            )
        })?;
        Ok(cholesky.whitener())
    }
}

/// `Σ h_i h_i'` with `h_i = e_i ⊗ q_i`.
#[derive(Serialize, Deserialize)]
struct MomentProducts {
    view: View,
    residuals: Matrix,
    instruments: Matrix,
}

register!(MomentProducts);

impl Pass for MomentProducts {
    type Sum = Matrix;

    fn add(&self, sum: &mut Matrix, chunk: &Chunk) -> Result<()> {
        let values = self.view.frame(chunk)?.values;
        let (residuals, instruments) = (values.times(&self.residuals), values.times(&self.instruments));
        let moments: Vec<Matrix> = residuals.columns().map(|residuals| instruments.scaled_rows(residuals)).collect();
        sum.merge(Matrix::beside(values.rows(), &moments).gram());
        Ok(())
    }
}
