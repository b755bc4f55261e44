//! The requested variables as a list of steps, each computed once however many terms share it.

use arrow::datatypes::{DataType, Schema};
use indexmap::{IndexMap, IndexSet};

use super::PanelRequest;
use crate::error::{Error, Result, bail, internal};
use crate::source::Wanted;
use crate::spec::expr::{Expr, Function, Operator, Within};

/// The columns to select from the source.
pub fn wanted(request: &PanelRequest) -> Vec<Wanted> {
    let id = request.id.iter().cloned().map(Wanted::Exact);
    let time = request.time.iter().flat_map(|time| [Wanted::Time(time.clone()), Wanted::Exact(time.clone())]);
    let leaves = request.variables.iter().flat_map(Expr::parts).filter_map(source_of);
    let row = request.time.is_none().then_some(Wanted::Row);
    id.chain(time).chain(row).chain(leaves).collect::<IndexSet<_>>().into_iter().collect()
}

pub fn source_of(expr: &Expr) -> Option<Wanted> {
    match expr {
        Expr::Column(name) => Some(Wanted::Value(name.clone())),
        Expr::Levels(name) => Some(Wanted::Exact(name.clone())),
        Expr::Sql(text) => Some(Wanted::Sql(text.clone())),
        _ => None,
    }
}

/// A column of the selection that is carried through the grouping, as numbers or as codes.
#[derive(Clone, Debug)]
pub struct Carried {
    pub name: String,
    pub column: usize,
    pub coded: bool,
}

/// Whose levels a step's values are the codes of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coded {
    Id,
    Time,
    Carried(usize),
}

/// Operands are earlier steps.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Carried(usize),
    IdCodes,
    TimeCodes,
    Constant(f64),
    Negate(usize),
    Binary(usize, Operator, usize),
    Call(Function, usize),
    Shift(usize, i64),
    Mean(usize),
    First(usize),
}

impl Step {
    fn operands(self) -> impl Iterator<Item = usize> {
        let operands = match self {
            Self::Carried(_) | Self::IdCodes | Self::TimeCodes | Self::Constant(_) => [None, None],
            Self::Binary(left, _, right) => [Some(left), Some(right)],
            Self::Negate(inner) | Self::Call(_, inner) | Self::Shift(inner, _) => [Some(inner), None],
            Self::Mean(inner) | Self::First(inner) => [Some(inner), None],
        };
        operands.into_iter().flatten()
    }
}

#[derive(Default)]
pub struct Program {
    pub carried: Vec<Carried>,
    pub steps: IndexMap<Expr, Step>,
    /// The step of each slot. In a keyed panel one more follows: the codes of the time column's stored values.
    pub outputs: Vec<usize>,
}

impl Program {
    /// `schema` describes the `wanted` columns; `not_a_number` makes the error for a column that should be numeric.
    pub fn compile(
        request: &PanelRequest,
        (wanted, schema): (&[Wanted], &Schema),
        not_a_number: &dyn Fn(&str) -> Error,
    ) -> Result<Self> {
        let mut compiler = Compiler { request, wanted, schema, not_a_number, program: Self::default() };
        for variable in &request.variables {
            let is_numeric = request.numeric.contains(variable);
            let step = if is_numeric { compiler.number(variable)? } else { compiler.step(variable)? };
            compiler.program.outputs.push(step);
        }
        if let Some(time) = request.time.as_ref().filter(|_| request.keyed) {
            let step = compiler.carry(&Expr::Levels(time.clone()))?;
            // No formula can spell this key, so the step is never mistaken for a term.
            let (step, _) = compiler.program.steps.insert_full(Expr::Number(String::new()), step);
            compiler.program.outputs.push(step);
        }
        Ok(compiler.program)
    }

    pub fn coded(&self, step: usize) -> Option<Coded> {
        match self.steps[step] {
            Step::IdCodes => Some(Coded::Id),
            Step::TimeCodes => Some(Coded::Time),
            Step::Carried(index) if self.carried[index].coded => Some(Coded::Carried(index)),
            Step::Shift(inner, _) | Step::First(inner) => self.coded(inner),
            _ => None,
        }
    }

    pub fn uses(&self, coded: Coded) -> bool {
        (0..self.steps.len()).any(|step| self.coded(step) == Some(coded))
    }

    /// For each step, whether these outputs need it.
    pub fn steps_for(&self, slots: &[usize]) -> Vec<bool> {
        let mut needed = vec![false; self.steps.len()];
        slots.iter().for_each(|slot| needed[self.outputs[*slot]] = true);
        for step in (0..needed.len()).rev() {
            if needed[step] {
                self.steps[step].operands().for_each(|operand| needed[operand] = true);
            }
        }
        needed
    }

    /// For each carried column, whether these outputs need it.
    pub fn carried_for(&self, slots: &[usize]) -> Vec<bool> {
        let mut carried = vec![false; self.carried.len()];
        for (step, needed) in self.steps.values().zip(self.steps_for(slots)) {
            if let Step::Carried(index) = step {
                carried[*index] = needed;
            }
        }
        carried
    }
}

struct Compiler<'a> {
    request: &'a PanelRequest,
    wanted: &'a [Wanted],
    schema: &'a Schema,
    not_a_number: &'a dyn Fn(&str) -> Error,
    program: Program,
}

impl Compiler<'_> {
    fn step(&mut self, expr: &Expr) -> Result<usize> {
        if let Some(known) = self.program.steps.get_index_of(expr) {
            return Ok(known);
        }
        let step = match expr {
            Expr::Parentheses(inner) | Expr::Call(Function::Identity, inner) => return self.step(inner),
            Expr::Column(name) if !self.is_number(expr)? && self.is_key(name) => {
                return self.step(&Expr::Levels(name.clone()));
            }
            Expr::Levels(name) if self.request.id.as_ref() == Some(name) => Step::IdCodes,
            Expr::Levels(name) if self.request.time.as_ref() == Some(name) => Step::TimeCodes,
            Expr::Column(_) | Expr::Levels(_) | Expr::Sql(_) => self.carry(expr)?,
            Expr::Number(text) => match text.parse::<f64>() {
                Ok(value) if value.is_finite() => Step::Constant(value),
                _ => bail!(Usage, "`{text}` is not a finite number"),
            },
            Expr::Negate(inner) => Step::Negate(self.number(inner)?),
            Expr::Binary(left, operator, right) => Step::Binary(self.number(left)?, *operator, self.number(right)?),
            Expr::Call(function, inner) => Step::Call(*function, self.number(inner)?),
            Expr::Shift(inner, periods) => Step::Shift(self.step(inner)?, *periods),
            Expr::Within(Within::First, inner) => Step::First(self.step(inner)?),
            Expr::Within(Within::Mean, inner) => Step::Mean(self.number(inner)?),
            Expr::Within(Within::Diff, inner) => self.difference(inner, &Expr::Shift(inner.clone(), 1))?,
            Expr::Within(Within::Demean, inner) => {
                self.difference(inner, &Expr::Within(Within::Mean, inner.clone()))?
            }
        };
        Ok(self.program.steps.insert_full(expr.clone(), step).0)
    }

    fn difference(&mut self, left: &Expr, right: &Expr) -> Result<Step> {
        Ok(Step::Binary(self.number(left)?, Operator::Subtract, self.number(right)?))
    }

    fn number(&mut self, expr: &Expr) -> Result<usize> {
        let step = self.step(expr)?;
        match self.program.coded(step).and(expr.columns().next()) {
            Some(column) => Err((self.not_a_number)(column)),
            None => Ok(step),
        }
    }

    fn is_key(&self, name: &String) -> bool {
        self.request.id.as_ref() == Some(name) || self.request.time.as_ref() == Some(name)
    }

    fn column(&self, leaf: &Expr) -> Result<usize> {
        let column = source_of(leaf).and_then(|source| self.wanted.iter().position(|wanted| *wanted == source));
        column.ok_or_else(|| internal(&format!("`{leaf}` was not selected")))
    }

    fn is_number(&self, leaf: &Expr) -> Result<bool> {
        Ok(!matches!(leaf, Expr::Levels(_)) && *self.schema.field(self.column(leaf)?).data_type() == DataType::Float64)
    }

    fn carry(&mut self, leaf: &Expr) -> Result<Step> {
        let carried = Carried { name: leaf.to_string(), column: self.column(leaf)?, coded: !self.is_number(leaf)? };
        self.program.carried.push(carried);
        Ok(Step::Carried(self.program.carried.len() - 1))
    }
}
