//! Changes DataFusion's meaning of an expression to ours: arithmetic is on doubles, `log` is natural, a condition is
//! also the number 1 or 0, and what is not finite is null. Comparisons of integers stay exact.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchemaRef, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::nullif;
use datafusion::logical_expr::expr::{InList, ScalarFunction};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Between, BinaryExpr, Case, Expr, ExprSchemable, Operator, binary_expr, cast, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use icu_normalizer::{ComposingNormalizer, DecomposingNormalizer};

use super::kernel::{Arithmetic, Kernel, Mishaps, Operation};
use crate::limits;
use crate::source::types::is_number;

/// Up to this length, `IN` is a few vectorised comparisons rather than a look-up for each row.
const SHORT_LIST: usize = 32;

pub fn rewrite(expr: Expr, columns: &DFSchemaRef, mishaps: &Arc<Mishaps>) -> Result<Expr> {
    let rewriter = Rewriter { columns, mishaps };
    // A bare decimal column keeps its type, since it may be an id.
    if matches!(expr, Expr::Column(_)) {
        return Ok(expr);
    }
    let rewritten = expr.transform_up(|expr| rewriter.node(expr).map(Transformed::yes))?.data;
    if depth(&rewritten)? > 4 * limits::NESTING {
        return plan_err!("it is nested too deeply; split it into several `derive` columns");
    }
    let coercion = ExprSimplifier::new(SimplifyContext::builder().with_schema(Arc::clone(columns)).build());
    Ok(coercion
        .coerce(rewritten, columns)?
        .transform_up(|expr| rewriter.coerced_node(expr).map(Transformed::yes))?
        .data)
}

fn depth(expr: &Expr) -> Result<usize> {
    let (mut deepest, mut pending) = (0, vec![(expr, 1)]);
    while let Some((expr, depth)) = pending.pop() {
        deepest = deepest.max(depth);
        expr.apply_children(|child| {
            pending.push((child, depth + 1));
            Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
        })?;
    }
    Ok(deepest)
}

/// A text with its accents composed and decomposed, which look alike and of which a file may hold either. Any other
/// expression has one spelling.
fn spellings(expr: &Expr) -> Vec<Expr> {
    let Expr::Literal(ScalarValue::Utf8(Some(text)), _) = expr else { return vec![expr.clone()] };
    let forms = [ComposingNormalizer::new_nfc().normalize(text), DecomposingNormalizer::new_nfd().normalize(text)];
    let forms: BTreeSet<&str> = forms.iter().map(|form| &**form).chain([text.as_str()]).collect();
    forms.into_iter().map(lit).collect()
}

struct Rewriter<'a> {
    columns: &'a DFSchemaRef,
    mishaps: &'a Arc<Mishaps>,
}

impl Rewriter<'_> {
    /// Rewrites a node whose children are done.
    fn node(&self, expr: Expr) -> Result<Expr> {
        Ok(match expr {
            Expr::Column(_) if matches!(self.type_of(&expr)?, DataType::Decimal128(_, 1..)) => {
                cast(expr, DataType::Float64)
            }
            Expr::Literal(ScalarValue::Float64(Some(value)), _) => {
                lit(ScalarValue::Float64(value.is_finite().then_some(value + 0.0)))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => self.binary(*left, op, *right)?,
            Expr::Negative(operand)
                if self.type_of(&operand)? != DataType::Int64 && is_number(&self.type_of(&operand)?) =>
            {
                self.arithmetic(lit(0.0), Arithmetic::Subtract, *operand)?
            }
            Expr::Between(Between { expr, negated, low, high }) => {
                let above = self.binary(*expr.clone(), Operator::GtEq, *low)?;
                let within = self.logic(Operation::All, above, self.binary(*expr, Operator::LtEq, *high)?)?;
                if negated { !within } else { within }
            }
            Expr::InList(list) => self.in_list(list)?,
            Expr::Case(case) => self.case(case)?,
            Expr::ScalarFunction(call) => self.function(call)?,
            // Single precision would silently round.
            Expr::Cast(conversion) if conversion.field.data_type().is_floating() => {
                self.cleaned(cast(*conversion.expr, DataType::Float64))
            }
            Expr::TryCast(conversion) if conversion.field.data_type().is_floating() => {
                self.cleaned(datafusion::logical_expr::try_cast(*conversion.expr, DataType::Float64))
            }
            _ => expr,
        })
    }

    /// Rewrites a node after DataFusion has given its arguments one type.
    fn coerced_node(&self, expr: Expr) -> Result<Expr> {
        match expr {
            Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl") && !call.args.is_empty() => {
                Ok(Kernel::call(Operation::Coalesce(self.type_of(&call.args[0])?), call.args, self.mishaps))
            }
            _ => Ok(expr),
        }
    }

    fn type_of(&self, expr: &Expr) -> Result<DataType> {
        Kernel::of(expr).map_or_else(|| expr.get_type(self.columns.as_ref()), |kernel| Ok(kernel.data_type()))
    }

    fn binary(&self, left: Expr, operator: Operator, right: Expr) -> Result<Expr> {
        let types = [self.type_of(&left)?, self.type_of(&right)?];
        let is_whole = |data_type: &DataType| data_type.is_integer() || matches!(data_type, DataType::Decimal128(_, 0));
        let arithmetic = match operator {
            Operator::And => return self.logic(Operation::All, left, right),
            Operator::Or => return self.logic(Operation::Any, left, right),
            Operator::Plus | Operator::Minus if types.iter().any(DataType::is_temporal) => {
                return Ok(binary_expr(left, operator, right));
            }
            // Exact, so that `id % 10` works on long ids.
            Operator::Modulo if types.iter().all(is_whole) => return Ok(left % nullif(right, lit(0i64))),
            Operator::Plus => Arithmetic::Add,
            Operator::Minus => Arithmetic::Subtract,
            Operator::Multiply => Arithmetic::Multiply,
            Operator::Divide => Arithmetic::Divide,
            Operator::Modulo => Arithmetic::Remainder,
            Operator::StringConcat => {
                return Ok(binary_expr(cast(left, DataType::Utf8), operator, cast(right, DataType::Utf8)));
            }
            Operator::Eq | Operator::NotEq if [&left, &right].into_iter().any(|side| spellings(side).len() > 1) => {
                let (subject, text) = if spellings(&right).len() > 1 { (left, right) } else { (right, left) };
                return self.in_list(InList::new(Box::new(subject), vec![text], operator == Operator::NotEq));
            }
            _ => {
                let mut pair = [left, right];
                self.unify(pair.iter_mut().collect())?;
                let [left, right] = pair;
                return Ok(binary_expr(left, operator, right));
            }
        };
        self.arithmetic(left, arithmetic, right)
    }

    /// Prepares values that are compared, or are alternatives, so that none is rounded or ordered as text.
    fn unify(&self, values: Vec<&mut Expr>) -> Result<()> {
        let types = values.iter().map(|value| self.type_of(value)).collect::<Result<Vec<_>>>()?;
        if !types.iter().any(DataType::is_numeric) {
            return Ok(());
        }
        let has_double = types.iter().any(DataType::is_floating);
        for (value, data_type) in values.into_iter().zip(&types) {
            let target = match (data_type, &*value) {
                (DataType::Boolean, _) => DataType::Int64,
                (DataType::Utf8, Expr::Literal(..)) => continue,
                (DataType::Utf8, _) => DataType::Float64,
                (DataType::Decimal128(..), _) if has_double => DataType::Float64,
                (DataType::Date32 | DataType::Timestamp(..), _) => {
                    return plan_err!("a date is compared with a number; write the date in quotes, as in '2020-01-31'");
                }
                _ => continue,
            };
            let converted = cast(std::mem::take(value), target);
            *value = if data_type.is_string() { self.cleaned(converted) } else { converted };
        }
        Ok(())
    }

    fn double(&self, expr: Expr) -> Result<Expr> {
        match self.type_of(&expr)? {
            DataType::Float64 => Ok(expr),
            data_type if is_number(&data_type) => Ok(cast(expr, DataType::Float64)),
            _ => plan_err!("arithmetic needs numbers; convert other values with CAST(… AS DOUBLE) or EXTRACT"),
        }
    }

    fn condition(&self, expr: Expr) -> Result<Expr> {
        match self.type_of(&expr)? {
            DataType::Boolean => Ok(expr),
            data_type if is_number(&data_type) => Ok(self.double(expr)?.not_eq(lit(0.0))),
            _ => plan_err!("AND, OR and WHEN need conditions"),
        }
    }

    fn cleaned(&self, expr: Expr) -> Expr {
        Kernel::call(Operation::Chain(Vec::new()), vec![expr], self.mishaps)
    }

    fn arithmetic(&self, left: Expr, operator: Arithmetic, right: Expr) -> Result<Expr> {
        let (mut operators, mut operands) = match (Kernel::of(&left).map(|kernel| kernel.operation.clone()), left) {
            // A power starts a new chain, since it can make a finite number of one that is not.
            (Some(Operation::Chain(operators)), Expr::ScalarFunction(call))
                if !operators.is_empty() && operator != Arithmetic::Power =>
            {
                (operators, call.args)
            }
            (_, left) => (Vec::new(), vec![self.double(left)?]),
        };
        operators.push(operator);
        operands.push(self.double(right)?);
        Ok(Kernel::call(Operation::Chain(operators), operands, self.mishaps))
    }

    fn logic(&self, operation: Operation, left: Expr, right: Expr) -> Result<Expr> {
        let mut operands = match (Kernel::of(&left).is_some_and(|kernel| kernel.operation == operation), left) {
            (true, Expr::ScalarFunction(call)) => call.args,
            (_, left) => vec![self.condition(left)?],
        };
        operands.push(self.condition(right)?);
        Ok(Kernel::call(operation, operands, self.mishaps))
    }

    fn in_list(&self, mut list: InList) -> Result<Expr> {
        let written = list.list.len();
        list.list = list.list.iter().flat_map(spellings).collect();
        let is_short = (1..=SHORT_LIST).contains(&written) && list.list.len() == written;
        if !is_short || !matches!(*list.expr, Expr::Column(_)) {
            self.unify(list.list.iter_mut().chain([&mut *list.expr]).collect())?;
            return Ok(Expr::InList(list));
        }
        let tests = list.list.into_iter().map(|value| self.binary(*list.expr.clone(), Operator::Eq, value));
        let found = Kernel::call(Operation::Any, tests.collect::<Result<_>>()?, self.mishaps);
        Ok(if list.negated { !found } else { found })
    }

    fn case(&self, mut case: Case) -> Result<Expr> {
        let (tests, mut results): (Vec<_>, Vec<_>) =
            case.when_then_expr.iter_mut().map(|(when, then)| (&mut **when, &mut **then)).unzip();
        match case.expr.as_deref_mut() {
            Some(subject) => self.unify(tests.into_iter().chain([subject]).collect())?,
            None => {
                tests.into_iter().try_for_each(|test| self.condition(std::mem::take(test)).map(|done| *test = done))?
            }
        }
        results.extend(case.else_expr.as_deref_mut());
        self.unify(results)?;
        Ok(Expr::Case(case))
    }

    fn function(&self, mut call: ScalarFunction) -> Result<Expr> {
        let unary =
            |operation, operand: &Expr| Ok(Kernel::call(operation, vec![self.double(operand.clone())?], self.mishaps));
        match (call.func.name(), &call.args[..]) {
            ("ln" | "log", [x]) => return unary(Operation::Ln, x),
            ("log", [base, x]) => {
                return self.arithmetic(unary(Operation::Ln, x)?, Arithmetic::Divide, unary(Operation::Ln, base)?);
            }
            ("log2", [x]) => return unary(Operation::Log2, x),
            ("log10", [x]) => return unary(Operation::Log10, x),
            ("sqrt", [x]) => return unary(Operation::Sqrt, x),
            ("power", [x, exponent]) => return self.arithmetic(x.clone(), Arithmetic::Power, exponent.clone()),
            // NaN is null by now, so this is the only way in which the question can be meant.
            ("isnan", [x]) => return Ok(x.clone().is_null()),
            ("nanvl", _) => call.func = datafusion::functions::core::coalesce(),
            _ => {}
        }
        if matches!(call.name(), "coalesce" | "nvl" | "nullif" | "greatest" | "least") {
            self.unify(call.args.iter_mut().collect())?;
            return Ok(Expr::ScalarFunction(call));
        }
        let call = Expr::ScalarFunction(call);
        Ok(if self.type_of(&call)?.is_floating() { self.cleaned(self.double(call)?) } else { call })
    }
}
