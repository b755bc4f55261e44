//! Fits the models of one grouping side by side, so that they share scans, and then makes their tests.

use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;

use super::engine::Engine;
use super::options::STACK_BYTES;
use super::plan::Grouping;
use crate::error::{Result, contain, fault, internal};
use crate::estimator::Fit;
use crate::estimator::registry::Model;
use crate::output::manifest::PanelRecord;
use crate::output::saved::{self, Saving};
use crate::output::{Covariance, Staging};
use crate::panel::{Panel, edges};
use crate::pass::edges::EdgeList;
use crate::pass::runner::Shards;
use crate::pass::scheduler::Scheduler;
use crate::pass::{Data, Layout, TimeAxis};
use crate::resources::Resources;
use crate::results::{ModelResult, TestResult};
use crate::source::{InputFile, Source};
use crate::spec::expr::Expr;
use crate::spec::test::TestSpec;
use crate::{inference, limits};

/// What the groupings have given so far. An error in here is one model's or one test's own.
#[derive(Default)]
pub struct Estimates {
    pub models: IndexMap<String, Result<(ModelResult, Covariance)>>,
    pub tests: IndexMap<String, Result<TestResult>>,
    pub panels: Vec<PanelRecord>,
    pub inputs: Vec<InputFile>,
}

/// The edge lists that models ask for. One that cannot be read fails only those models.
#[derive(Default)]
struct EdgeLists {
    lists: IndexMap<PathBuf, Result<Arc<EdgeList>>>,
    inputs: Vec<InputFile>,
}

impl EdgeLists {
    fn read(models: &[&Model], resources: &Resources) -> Self {
        let mut read = Self::default();
        for path in models.iter().filter_map(|model| model.estimator.needs().edges) {
            read.lists.entry(path).or_insert_with_key(|path| {
                let (list, inputs) = edges::read(path, resources)?;
                read.inputs.extend(inputs);
                Ok(Arc::new(list))
            });
        }
        read
    }

    fn of(&self, model: &Model) -> Result<Option<Arc<EdgeList>>> {
        model.estimator.needs().edges.map(|path| self.lists[&path].clone()).transpose()
    }
}

/// A model that could be estimated.
struct Fitted<'a> {
    model: &'a Model,
    fit: Fit,
    result: ModelResult,
}

impl Estimates {
    /// Groups the rows and estimates the grouping's models. What they `save` goes to `staging`, if there is one.
    pub fn add(
        &mut self,
        grouping: &Grouping,
        source: &Source,
        engine: &dyn Engine,
        resources: &Resources,
        staging: Option<&Staging>,
    ) -> Result<()> {
        let models: Vec<&Model> = grouping.models.iter().copied().filter(|model| self.admits(model, source)).collect();
        if models.is_empty() {
            return Ok(());
        }
        let served = engine.serve(source, &grouping.request)?;
        let panel = served.panel();
        announce(panel);
        let scheduler = Scheduler::new(&*served, panel.layout(), resources.budget).with_threads(&resources.threads);
        let edges = EdgeLists::read(&models, resources);
        let mut fitted = self.fit(&scheduler, &models, &edges)?;
        self.test(&scheduler, &grouping.tests, &fitted)?;
        let savings: Vec<_> = fitted.iter_mut().filter_map(|it| it.saving(panel.layout())).collect::<Result<_>>()?;
        let write = |staging| saved::write(staging, panel, &savings, |savings, join| served.save(savings, join));
        let saving_scans = staging.map_or(Ok(0), write)?;

        self.add_inputs([served.inputs()?, edges.inputs].concat());
        panel.confirm()?;
        let record = PanelRecord::new(panel.layout(), panel.summary(), scheduler.scans() + saving_scans);
        let sparse = sparse_time(panel.layout(), record.coverage.len());
        if let Some(warning) = sparse.as_ref().filter(|_| fitted.len() < models.len()) {
            tracing::warn!("{warning}");
        }
        for Fitted { model, fit, mut result } in fitted {
            result.warnings.splice(0..0, sparse.clone().filter(|_| model.estimator.needs().follows_time()));
            result.dropped_rows = record.dropped_rows.clone().into_iter().chain(result.dropped_rows).collect();
            result.warnings.splice(0..0, panel.warnings(&model.estimator.needs().variables));
            self.models
                .insert(model.name.clone(), Ok((result, Covariance { terms: fit.terms, matrix: fit.covariance })));
        }
        self.panels.push(record);
        Ok(())
    }

    fn add_inputs(&mut self, inputs: Vec<InputFile>) {
        let known = self.inputs.len();
        for input in inputs {
            if !self.inputs[..known].contains(&input) {
                self.inputs.push(input);
            }
        }
    }

    /// Records the failure of a model that its formulas alone rule out.
    fn admits(&mut self, model: &Model, source: &Source) -> bool {
        let Err(error) = contain(|| model.estimator.identify(&|column| source.is_text(column)), internal) else {
            return true;
        };
        self.models.insert(model.name.clone(), Err(error));
        false
    }

    fn fit<'m>(&mut self, scheduler: &Scheduler, models: &[&'m Model], edges: &EdgeLists) -> Result<Vec<Fitted<'m>>> {
        let variables = |model: &&Model| model.estimator.needs().variables;
        let outcomes = side_by_side(scheduler, models, variables, |model, data| {
            data.edges = edges.of(model)?;
            let fit = model.estimator.fit(data)?;
            Ok(Fitted { model, result: fit.result(&model.spec.estimator, model.spec.level())?, fit })
        })?;
        let mut fitted = Vec::new();
        for (model, outcome) in models.iter().zip(outcomes) {
            match outcome {
                Ok(done) => fitted.push(done),
                Err(error) => _ = self.models.insert(model.name.clone(), Err(error)),
            }
        }
        Ok(fitted)
    }

    /// A test on a model that failed is not made.
    fn test(&mut self, scheduler: &Scheduler, tests: &[(&str, &TestSpec)], fitted: &[Fitted]) -> Result<()> {
        let find = |name: &str| fitted.iter().find(|fitted| fitted.model.name == name);
        let with_models = |(name, spec): &(&str, &TestSpec)| {
            let models: Vec<&Fitted> = spec.models().into_iter().map(find).collect::<Option<_>>()?;
            Some((name.to_string(), (*spec).clone(), models))
        };
        let ready: Vec<(String, TestSpec, Vec<&Fitted>)> = tests.iter().filter_map(with_models).collect();
        for batch in ready.chunks(limits::MODELS) {
            let outcomes = side_by_side(
                scheduler,
                batch,
                |(_, _, models)| models.iter().flat_map(|fitted| fitted.model.estimator.needs().variables).collect(),
                |(_, spec, models), data| {
                    let fits: Vec<&Fit> = models.iter().map(|fitted| &fitted.fit).collect();
                    inference::test(spec, &fits, models[0].model.spec.level(), data)
                },
            )?;
            self.tests.extend(batch.iter().map(|(name, ..)| name.clone()).zip(outcomes));
        }
        Ok(())
    }
}

impl Fitted<'_> {
    fn saving(&mut self, layout: &Layout) -> Option<Result<Saving>> {
        let (model, values) = (self.model.name.clone(), self.fit.saved.take()?.into());
        Some(layout.slots(&self.model.estimator.needs().variables).map(|slots| Saving { model, slots, values }))
    }
}

/// Does each job on a thread of its own, with a seat at the scheduler. A job's error or panic is its own outcome; a
/// fault of the scans fails them all.
fn side_by_side<J: Sync, T: Send>(
    scheduler: &Scheduler,
    jobs: &[J],
    variables: impl Fn(&J) -> Vec<Expr>,
    work: impl Fn(&J, &mut Data) -> Result<T> + Sync,
) -> Result<Vec<Result<T>>> {
    let seats: Vec<Data> = jobs.iter().map(|job| scheduler.admit(&variables(job))).collect::<Result<_>>()?;
    let outcomes = std::thread::scope(|scope| {
        let work = &work;
        let start = |(job, mut data)| {
            let builder = std::thread::Builder::new().stack_size(STACK_BYTES);
            builder.spawn_scoped(scope, move || contain(|| work(job, &mut data), internal))
        };
        let threads = jobs.iter().zip(seats).map(start).collect::<Result<Vec<_>, _>>();
        let threads = threads.map_err(|cause| fault!(System, "cannot start a thread for each model: {cause}"))?;
        Ok(threads.into_iter().map(|thread| thread.join().unwrap_or_else(|_| Err(internal("a lost thread")))).collect())
    });
    scheduler.failure().map_or(outcomes, Err)
}

/// A warning if many periods have no rows, as when months are written 202012 and 202101.
fn sparse_time(layout: &Layout, seen: usize) -> Option<String> {
    let TimeAxis { column, span, stride, step, .. } = layout.time.as_ref()?;
    let steps = (span - 1) / stride + 1;
    (seen > 0 && seen as f64 <= 0.75 * steps as f64).then(|| {
        format!(
            "only {seen} of the {steps} periods of `{column}` have rows, at a step of {step}, and a lag into the others is \
             missing. If those are no real gaps, derive a column that numbers the periods and use it as the time"
        )
    })
}

fn announce(panel: &Panel) {
    let layout = panel.layout();
    let (rows, step) = (layout.rows, layout.time.as_ref().map(|time| time.step.as_str()));
    let time = layout.time.as_ref().map(|time| {
        let (first, last) = ((time.label)(0), (time.label)(time.span - 1));
        format!("; `{}` runs from {first} to {last} with a step of {}", time.column, time.step)
    });
    tracing::info!(rows, step, "the data has {rows} rows{}", time.unwrap_or_default());
}

#[cfg(test)]
mod tests {
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::memory::Budget;
    use crate::pass::runner::{self, Request, Runner, Sums};
    use crate::pass::{Chunk, Layout, Pass, register};

    struct NoRows;

    impl Runner for NoRows {
        fn run(&self, requests: &[Request]) -> Result<Sums> {
            Ok(runner::start(requests))
        }
    }

    #[derive(Serialize, Deserialize)]
    struct Nothing;

    register!(Nothing);

    impl Pass for Nothing {
        type Sum = f64;

        fn add(&self, _: &mut f64, _: &Chunk) -> Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_job_that_panics_between_scans_does_not_cost_the_others() {
        let layout = Layout::default();
        let scheduler = Scheduler::new(&NoRows, &layout, Budget { limit: 1 << 30 });
        let work = |job: &usize, data: &mut Data| {
            data.run(Nothing)?;
            assert!(*job != 1, "a slip");
            data.run(Nothing).map(|_| *job)
        };
        let outcomes = side_by_side(&scheduler, &[0, 1, 2], |_| Vec::new(), work).unwrap();
        assert!(matches!(&outcomes[..], [Ok(0), Err(error), Ok(2)] if error.to_string().contains("a slip")));
        assert_eq!(scheduler.scans(), 2);
    }
}
