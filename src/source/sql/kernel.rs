//! Our own arithmetic, as DataFusion functions. Every double that one returns is finite or null.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use arrow::buffer::NullBuffer;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{and_kleene, is_not_null, or_kleene};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::source::types::{any, finite};

/// What went wrong in some row of an expression.
#[derive(Debug, Default)]
pub struct Mishaps {
    logarithm: AtomicBool,
    not_finite: AtomicBool,
}

impl Mishaps {
    pub fn clear(&self) {
        [&self.logarithm, &self.not_finite].iter().for_each(|flag| flag.store(false, Ordering::Relaxed));
    }

    pub fn met(&self) -> impl Iterator<Item = &'static str> {
        let all = [
            (&self.logarithm, "takes the logarithm of zero or of a negative number"),
            (&self.not_finite, "is infinite or undefined, as after a division by zero"),
        ];
        all.into_iter().filter(|(flag, _)| flag.load(Ordering::Relaxed)).map(|(_, mishap)| mishap)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    /// `((a ∘ b) ∘ c) …` on doubles. A long sum is one shallow call; with no operator it only cleans its argument.
    Chain(Vec<Arithmetic>),
    Ln,
    Log2,
    Log10,
    Sqrt,
    All,
    Any,
    /// The first argument that is not null; all have this type.
    Coalesce(DataType),
}

#[derive(Debug)]
pub struct Kernel {
    pub operation: Operation,
    mishaps: Arc<Mishaps>,
    signature: Signature,
}

impl Kernel {
    pub fn call(operation: Operation, arguments: Vec<Expr>, mishaps: &Arc<Mishaps>) -> Expr {
        let signature = Signature::variadic_any(Volatility::Immutable);
        ScalarUDF::new_from_impl(Self { operation, mishaps: Arc::clone(mishaps), signature }).call(arguments)
    }

    pub fn of(expr: &Expr) -> Option<&Self> {
        if let Expr::ScalarFunction(call) = expr { call.func.inner().downcast_ref() } else { None }
    }

    pub fn data_type(&self) -> DataType {
        match &self.operation {
            Operation::All | Operation::Any => DataType::Boolean,
            Operation::Coalesce(data_type) => data_type.clone(),
            _ => DataType::Float64,
        }
    }

    fn apply(&self, first: ArrayRef, rest: &[ColumnarValue]) -> Result<ArrayRef> {
        let Mishaps { logarithm, not_finite } = &*self.mishaps;
        let map = |function: fn(f64) -> f64| -> ArrayRef {
            Arc::new(first.as_primitive::<Float64Type>().unary::<_, Float64Type>(function))
        };
        let fold = |combine: fn(&ArrayRef, &ArrayRef) -> Result<ArrayRef>| {
            rest.iter().try_fold(Arc::clone(&first), |so_far, next| combine(&so_far, &next.to_array(first.len())?))
        };
        match &self.operation {
            Operation::Chain(operators) if operators.is_empty() => Ok(clean(&first, not_finite)),
            Operation::Chain(operators) => Ok(clean(&chain(first.as_primitive(), operators, rest)?, not_finite)),
            Operation::Ln => Ok(clean(&map(f64::ln), logarithm)),
            Operation::Log2 => Ok(clean(&map(f64::log2), logarithm)),
            Operation::Log10 => Ok(clean(&map(f64::log10), logarithm)),
            Operation::Sqrt => Ok(clean(&map(f64::sqrt), not_finite)),
            Operation::All => fold(|a, b| Ok(Arc::new(and_kleene(a.as_boolean(), b.as_boolean())?))),
            Operation::Any => fold(|a, b| Ok(Arc::new(or_kleene(a.as_boolean(), b.as_boolean())?))),
            Operation::Coalesce(_) => fold(|a, b| Ok(zip(&is_not_null(a)?, a, b)?)),
        }
    }
}

/// Makes null of what is not finite, and raises `flag` if that loses a value.
fn clean(array: &ArrayRef, flag: &AtomicBool) -> ArrayRef {
    let (cleaned, _) = finite(array);
    flag.fetch_or(cleaned.null_count() > array.null_count(), Ordering::Relaxed);
    cleaned
}

/// The operands are finite, so a result that once is not stays so to the end of the chain.
fn chain(first: &Float64Array, operators: &[Arithmetic], operands: &[ColumnarValue]) -> Result<ArrayRef> {
    let (mut values, mut nulls) = (first.values().to_vec(), first.nulls().cloned());
    for (operator, operand) in operators.iter().zip(operands) {
        let operand = operand.to_array(values.len())?;
        let others = operand.as_primitive::<Float64Type>().values();
        match operator {
            Arithmetic::Add => combine(&mut values, others, |a, b| a + b),
            Arithmetic::Subtract => combine(&mut values, others, |a, b| a - b),
            Arithmetic::Multiply => combine(&mut values, others, |a, b| a * b),
            Arithmetic::Divide => combine(&mut values, others, |a, b| a / b),
            Arithmetic::Remainder => combine(&mut values, others, |a, b| a % b),
            Arithmetic::Power if !any(others, |exponent| exponent != 2.0) => combine(&mut values, others, |a, _| a * a),
            Arithmetic::Power => combine(&mut values, others, f64::powf),
        }
        nulls = NullBuffer::union(nulls.as_ref(), operand.nulls());
    }
    Ok(Arc::new(Float64Array::new(values.into(), nulls)))
}

fn combine(values: &mut [f64], others: &[f64], operator: impl Fn(f64, f64) -> f64) {
    values.iter_mut().zip(others).for_each(|(value, other)| *value = operator(*value, *other));
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.operation == other.operation
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.operation.hash(state);
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        "compute"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(self.data_type())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // Some functions take only constants, as `round` does its digits.
        let is_constant = call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_)));
        let result =
            self.apply(call.args[0].to_array(if is_constant { 1 } else { call.number_rows })?, &call.args[1..])?;
        Ok(if is_constant {
            ColumnarValue::Scalar(ScalarValue::try_from_array(&result, 0)?)
        } else {
            ColumnarValue::Array(result)
        })
    }
}
