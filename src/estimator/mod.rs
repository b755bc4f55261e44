//! The estimators. Sums come in and a fit goes out: no files, Arrow or async.

mod absorb;
mod bayes;
mod correlated;
mod dynamic;
mod fit;
mod gls;
mod gmm;
mod heterogeneous;
mod likelihood;
mod linear;
mod nonlinear;
pub mod registry;
mod spatial;
mod systems;

use std::path::PathBuf;

use crate::error::{Result, bail};
use crate::pass::{Blueprint, Data};
use crate::spec::expr::{Expr, Within};
pub use fit::{Fit, RowValues};
pub use likelihood::compare;
use registry::Entry;

pub const ESTIMATORS: &[Entry] = &[
    // Static linear models
    Entry::of::<linear::ols::Ols>("ols"),
    Entry::of::<linear::fe::Fe>("fe"),
    Entry::of::<linear::fd::Fd>("fd"),
    Entry::of::<linear::be::Be>("be"),
    Entry::of::<linear::re::Re>("re"),
    Entry::of::<linear::mundlak::Mundlak>("mundlak"),
    // Other linear panel models
    Entry::of::<correlated::hausman_taylor::HausmanTaylor>("hausman_taylor"),
    Entry::of::<correlated::chamberlain::Chamberlain>("chamberlain"),
    Entry::of::<gls::fgls::Fgls>("fgls"),
    Entry::of::<gls::prais::Ar1>("ar1"),
    Entry::of::<heterogeneous::mean_group::MeanGroup>("mean_group"),
    Entry::of::<heterogeneous::swamy::Swamy>("swamy"),
    // GMM, dynamic panels and systems
    Entry::of::<gmm::single::Gmm>("gmm"),
    Entry::of::<dynamic::anderson_hsiao::AndersonHsiao>("anderson_hsiao"),
    Entry::of::<dynamic::options::DiffGmm>("diff_gmm"),
    Entry::of::<dynamic::options::SystemGmm>("system_gmm"),
    Entry::of::<systems::least_squares::Sur>("sur"),
    Entry::of::<systems::least_squares::TwoStage>("system_2sls"),
    Entry::of::<systems::least_squares::ThreeStage>("3sls"),
    Entry::of::<systems::equations_gmm::EquationsGmm>("equations_gmm"),
    // Likelihood models
    Entry::of::<likelihood::models::binary::Keys>("probit"),
    Entry::of::<likelihood::models::binary::Keys>("logit"),
    Entry::of::<likelihood::models::hetprobit::Keys>("hetprobit"),
    Entry::of::<likelihood::models::ivprobit::Keys>("ivprobit"),
    Entry::of::<likelihood::models::biprobit::Keys>("biprobit"),
    Entry::of::<likelihood::models::ordered::Keys>("oprobit"),
    Entry::of::<likelihood::models::ordered::Keys>("ologit"),
    Entry::of::<likelihood::models::mlogit::Keys>("mlogit"),
    Entry::of::<likelihood::models::choice::Keys>("choice"),
    Entry::of::<likelihood::models::tobit::Keys>("tobit"),
    Entry::of::<likelihood::models::truncreg::Keys>("truncreg"),
    Entry::of::<likelihood::models::intreg::Keys>("intreg"),
    Entry::of::<likelihood::models::heckman::Keys>("heckman"),
    Entry::of::<likelihood::models::heckman::ProbitKeys>("heckprobit"),
    Entry::of::<likelihood::models::treatment::Keys>("treatment"),
    Entry::of::<likelihood::models::poisson::Keys>("poisson"),
    Entry::of::<likelihood::models::negbin::Keys>("negbin"),
    Entry::of::<likelihood::models::zip::Keys>("zip"),
    Entry::of::<likelihood::models::duration::Keys>("duration"),
    Entry::of::<likelihood::models::frontier::Keys>("frontier"),
    Entry::of::<likelihood::models::latent_class::Keys>("latent_class"),
    // Nonlinear, spatial and Bayesian models
    Entry::of::<spatial::lag::SpatialLag>("spatial_lag"),
    Entry::of::<spatial::error::SpatialError>("spatial_error"),
    Entry::of::<bayes::Bayes>("bayes"),
    Entry::of::<nonlinear::nls::Nls>("nls"),
    Entry::of::<nonlinear::gmm::NonlinearGmm>("nonlinear_gmm"),
];

/// Whether a column holds text, and so stands for a set of indicators. Asking may cost a scan of a text file.
pub type IsText<'a> = &'a dyn Fn(&str) -> bool;

pub trait Estimator: Send + Sync {
    fn needs(&self) -> Needs;

    /// The passes it will ask for, in words.
    fn passes(&self) -> Vec<String>;

    /// Fails if the formulas alone show that the model cannot be estimated. Called before any data is read.
    fn identify(&self, _is_text: IsText) -> Result<()> {
        Ok(())
    }

    fn fit(&self, data: &Data) -> Result<Fit>;
}

/// What an estimator is told of the pipeline around it.
#[derive(Clone, Default)]
pub struct Setting {
    pub id: Option<String>,
    pub time: Option<String>,
    /// The folder that the pipeline's relative paths start from.
    pub folder: PathBuf,
}

/// What an estimator asks of the panel.
#[derive(Clone, Default)]
pub struct Needs {
    pub variables: Vec<Expr>,
    /// Those of `variables` that must be numbers, not text.
    pub numeric: Vec<Expr>,
    /// A column to group the rows by in place of the id. Such a grouping has no time axis.
    pub group_by: Option<String>,
    /// Why the model needs `data.id`, if it does.
    pub id: Option<&'static str>,
    /// Why the model needs `data.time`, if it does.
    pub time: Option<&'static str>,
    /// A file of links between units, to be found in [`Data::edges`].
    pub edges: Option<PathBuf>,
}

impl Needs {
    pub fn of(blueprint: &Blueprint) -> Self {
        let numeric = blueprint.numeric.iter().cloned().chain(blueprint.sample.numeric()).collect();
        Self { variables: blueprint.variables(), numeric, ..Self::default() }
    }

    /// Whether the model depends on which periods are neighbours.
    pub fn follows_time(&self) -> bool {
        let mut parts = self.variables.iter().flat_map(Expr::parts);
        self.time.is_some() || parts.any(|part| matches!(part, Expr::Shift(..) | Expr::Within(Within::Diff, _)))
    }

    pub fn check(&self, setting: &Setting) -> Result<()> {
        let parts = || self.variables.iter().flat_map(Expr::parts);
        let ordered =
            parts().find(|part| matches!(part, Expr::Shift(..) | Expr::Within(Within::Diff | Within::First, _)));
        let grouped = parts().find(|part| matches!(part, Expr::Within(..)));
        let reason =
            |own: Option<&str>, part: Option<&Expr>| own.map(str::to_owned).or(part.map(|part| format!("`{part}`")));
        if let Some(part) = ordered.filter(|_| self.group_by.is_some()) {
            bail!(
                Usage,
                "`{part}` has no meaning inside a choice set; write it to a file with `panelmill transform` first"
            );
        } else if let Some(reason) = reason(self.time, ordered).filter(|_| setting.time.is_none()) {
            bail!(Usage, "{reason} needs a time column; set `data.time` (--time for `fit`)");
        }
        let is_grouped = setting.time.is_some() || self.group_by.is_some();
        match reason(self.id, grouped.filter(|_| !is_grouped)).filter(|_| setting.id.is_none()) {
            Some(reason) => bail!(Usage, "{reason} needs an id column; set `data.id` (--id for `fit`)"),
            None => Ok(()),
        }
    }
}
