//! What estimators are told of the surveyed panel.

use std::sync::Arc;

use super::levels::Labels;
use super::program::Coded;
use super::reader::Reader;
use crate::pass::{Dictionary, Layout, TimeAxis, Variable};

pub fn describe(reader: &Arc<Reader>) -> Layout {
    let Reader { blueprint, survey, .. } = &**reader;
    let variables = blueprint.request.variables.iter().zip(&blueprint.program.outputs).map(|(expr, step)| Variable {
        expr: expr.clone(),
        dictionary: blueprint.program.coded(*step).map(|coded| dictionary(reader, coded)),
    });
    let time = blueprint.request.time.clone().zip(survey.axis.clone()).map(|(column, axis)| TimeAxis {
        column,
        span: axis.span,
        stride: axis.stride,
        step: axis.step_in_words(),
        label: Arc::new(move |period| axis.label(period)),
    });
    let (id, rows) = (blueprint.request.id.clone(), blueprint.extent.rows() as u64);
    Layout { variables: variables.collect(), id, time, rows, shards: survey.shards() }
}

fn dictionary(reader: &Arc<Reader>, coded: Coded) -> Arc<dyn Dictionary> {
    let Reader { blueprint, survey, .. } = &**reader;
    let (levels, kind) = match coded {
        Coded::Time => return Arc::new(Periods(reader.clone())),
        Coded::Id => (&survey.ids, blueprint.id_kind()),
        Coded::Carried(index) => (&survey.levels[index], blueprint.kind(blueprint.program.carried[index].column)),
    };
    Arc::new(Labels { levels: levels.clone(), kind: kind.clone() })
}

/// The periods that occur, in time order.
struct Periods(Arc<Reader>);

impl Dictionary for Periods {
    fn len(&self) -> usize {
        self.0.survey.periods.len()
    }

    fn label(&self, code: usize) -> String {
        let survey = &self.0.survey;
        survey.axis.iter().zip(survey.periods.word(code)).map(|(axis, period)| axis.label(period as i64)).collect()
    }
}
