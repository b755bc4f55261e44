//! The third operator: arithmetic, lags and means on chunks of whole individuals.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use arrow::buffer::ScalarBuffer;
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use super::Plan;
use super::keys::Keys;
use super::program::Step;
use super::reader::Reader;
use super::rows::Group;
use crate::error::Result;
use crate::numeric::blocks::repeated;
use crate::ordered::lock;
use crate::pass::{blocks, earlier_rows};
use crate::source::operator::{Batches, Operator, over};
use crate::spec::expr::Operator as Arithmetic;

/// How often a step had no finite result though its operands were there, by step and shard.
#[derive(Default, Serialize, Deserialize)]
pub struct Failures(BTreeMap<(usize, usize), u64>);

impl Failures {
    /// Reading a shard again finds the same failures again, so they replace the earlier ones.
    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    #[cfg(feature = "cluster")]
    pub fn of_shard(&self, shard: usize, steps: usize) -> Self {
        Self((0..steps).filter_map(|step| Some(((step, shard), *self.0.get(&(step, shard))?))).collect())
    }

    pub fn of_step(&self, step: usize) -> u64 {
        self.0.range((step, 0)..(step + 1, 0)).map(|(_, count)| count).sum()
    }
}

/// Turns the groups of one shard, with their carried columns, into groups with a column for each output.
pub fn plan(
    reader: &Arc<Reader>,
    groups: Plan,
    (shard, slots): (usize, &[usize]),
    failures: &Arc<Mutex<Failures>>,
) -> Plan {
    let program = &reader.blueprint.program;
    let mut asked = vec![false; program.outputs.len()];
    slots.iter().for_each(|slot| asked[*slot] = true);
    let (schema, needed) = (Group::schema(reader.survey.id_words, &asked), program.steps_for(slots));
    over(Terms { reader: reader.clone(), schema, needed, shard, failures: failures.clone() }, groups)
}

struct Terms {
    reader: Arc<Reader>,
    schema: SchemaRef,
    /// By step.
    needed: Vec<bool>,
    shard: usize,
    failures: Arc<Mutex<Failures>>,
}

impl Operator for Terms {
    fn name(&self) -> &'static str {
        "PanelTerms"
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn run(self: Arc<Self>, _partition: usize, mut input: Batches) -> Result<Batches> {
        let (schema, mut found) = (self.schema(), Failures::default());
        let groups = std::iter::from_fn(move || {
            let Some(batch) = input.next() else {
                lock(&self.failures).merge(std::mem::take(&mut found));
                return None;
            };
            Some(batch.and_then(|batch| self.evaluate(Group::from_batch(&batch), &mut found)))
        });
        Ok(Group::batches(groups, schema))
    }
}

impl Terms {
    fn evaluate(&self, mut group: Group, failures: &mut Failures) -> Result<Group> {
        let program = &self.reader.blueprint.program;
        let mut frame = Frame { reader: &self.reader, group: &group, values: Vec::new(), earlier: BTreeMap::new() };
        for (index, (step, needed)) in program.steps.values().zip(&self.needed).enumerate() {
            let mut failed = 0;
            let values = if *needed { frame.compute(*step, &mut failed)? } else { Vec::new().into() };
            frame.values.push(values);
            if failed > 0 {
                *failures.0.entry((index, self.shard)).or_default() += failed;
            }
        }
        group.rows.columns = program.outputs.iter().map(|step| frame.values[*step].clone()).collect();
        Ok(group)
    }
}

/// One chunk and the steps computed on it so far.
struct Frame<'a> {
    reader: &'a Reader,
    group: &'a Group,
    values: Vec<ScalarBuffer<f64>>,
    /// By distance, shared among the lags of all columns.
    earlier: BTreeMap<i64, Vec<Option<u32>>>,
}

impl Frame<'_> {
    fn compute(&mut self, step: Step, failed: &mut u64) -> Result<ScalarBuffer<f64>> {
        let (survey, rows, offsets) = (&self.reader.survey, &self.group.rows, self.group.offsets());
        let values = |step: usize| -> &[f64] { &self.values[step] };
        let computed = match step {
            Step::Carried(index) => return Ok(rows.columns[index].clone()),
            Step::IdCodes => repeated(offsets, &survey.ids.codes(&self.reader.ids(&rows.ids), None)?),
            Step::TimeCodes => {
                survey.periods.codes(&Keys::Words(bytemuck::cast_slice(&rows.periods).to_vec()), None)?
            }
            Step::Constant(value) => vec![value; rows.len()],
            Step::Negate(inner) => values(inner).iter().map(|value| -value).collect(),
            Step::Binary(left, operator, right) => {
                let (left, right) = (values(left), values(right));
                finite(arithmetic(left, operator, right), left, right, failed)
            }
            Step::Call(function, inner) => {
                let inner = values(inner);
                finite(inner.iter().map(|value| function.apply(*value)).collect(), inner, inner, failed)
            }
            Step::Shift(inner, periods) => {
                let (inner, distance) = (values(inner), periods * survey.axis.as_ref().map_or(1, |axis| axis.stride));
                let earlier =
                    self.earlier.entry(distance).or_insert_with(|| earlier_rows(offsets, &rows.periods, distance));
                earlier.iter().map(|row| row.map_or(f64::NAN, |row| inner[row as usize])).collect()
            }
            Step::Mean(inner) => {
                repeated(offsets, &Vec::from_iter(blocks(offsets).map(|rows| mean(&values(inner)[rows]))))
            }
            Step::First(inner) => {
                repeated(offsets, &Vec::from_iter(blocks(offsets).map(|rows| values(inner)[rows.start])))
            }
        };
        Ok(computed.into())
    }
}

fn arithmetic(left: &[f64], operator: Arithmetic, right: &[f64]) -> Vec<f64> {
    let pairs = left.iter().zip(right);
    // A loop for each common operator, so that each is vectorised.
    match operator {
        Arithmetic::Add => pairs.map(|(a, b)| a + b).collect(),
        Arithmetic::Subtract => pairs.map(|(a, b)| a - b).collect(),
        Arithmetic::Multiply => pairs.map(|(a, b)| a * b).collect(),
        Arithmetic::Divide => pairs.map(|(a, b)| a / b).collect(),
        _ => pairs.map(|(a, b)| operator.apply(*a, *b)).collect(),
    }
}

/// Makes infinities missing, and counts the results that are missing though neither operand is.
fn finite(mut results: Vec<f64>, left: &[f64], right: &[f64], failed: &mut u64) -> Vec<f64> {
    for ((result, left), right) in results.iter_mut().zip(left).zip(right) {
        *failed += u64::from(!result.is_finite() & !left.is_nan() & !right.is_nan());
        *result = if result.is_finite() { *result } else { f64::NAN };
    }
    results
}

/// Of the values that are there. Summing about the first keeps the digits of a large mean, and a constant's is exact.
pub fn mean(values: &[f64]) -> f64 {
    let present = || values.iter().filter(|value| !value.is_nan());
    let origin = present().next().copied().unwrap_or(f64::NAN);
    let (sum, count) = present().fold((0.0, 0.0), |(sum, count), value| (sum + (value - origin), count + 1.0));
    Some(origin + sum / count).filter(|mean| mean.is_finite()).unwrap_or(f64::NAN)
}
