//! SQL expressions that compute as a statistician expects.
//!
//! [`syntax`] parses and refuses what has no meaning for a single row, DataFusion plans the expression, and
//! [`rewrite`] replaces its arithmetic with the [`kernel`]s.

mod catalog;
mod kernel;
pub mod parametric;
mod rewrite;
mod syntax;

use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast;

use self::catalog::CATALOG;
use self::kernel::Mishaps;
use super::operator::batch;
use super::types::{convert, describe, widened};
use crate::error::{Error, Result, contain, fault, quoted};

/// A parsed expression.
pub struct Sql {
    text: String,
    /// Where the pipeline has it, in backticks.
    place: String,
    tree: ast::Expr,
    columns: Vec<String>,
}

impl Sql {
    pub fn parse(text: &str, place: &str, is_column: &dyn Fn(&str) -> bool) -> Result<Self> {
        let (tree, columns) =
            syntax::parse(text, is_column).map_err(|refusal| refused(&refusal.culprit, place, &refusal.problem))?;
        Ok(Self { text: text.to_owned(), place: place.to_owned(), tree, columns })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The names it refers to, each once.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    pub fn is_bare_column(&self) -> bool {
        matches!(self.tree, ast::Expr::Identifier(_))
    }

    pub fn unknown_column(&self, name: &str, hint: &str) -> Error {
        let quotes =
            if self.text.contains(&format!("\"{name}\"")) { " (a text value takes single quotes)" } else { "" };
        refused(name, &self.place, &format!("is not a column of the data{quotes}; {hint}"))
    }

    /// Compiles for columns of these `types`. Warnings call the result `name`. If a column is text only because of a
    /// `stray` value, any failure is blamed on that.
    pub fn compile(&self, name: &str, types: &[DataType], stray: Option<Error>) -> Result<Compiled> {
        let fields = self.columns.iter().zip(types).map(|(name, data_type)| Field::new(name, data_type.clone(), true));
        let (schema, mishaps) = (Arc::new(Schema::new(fields.collect::<Vec<_>>())), Arc::default());
        let refuse = |cause: &str| {
            let others = self.columns.iter().zip(types).filter(|(_, data_type)| !data_type.is_numeric());
            let held: String =
                others.map(|(name, data_type)| format!("; `{name}` holds {}", describe(data_type))).collect();
            stray
                .clone()
                .unwrap_or_else(|| refused(&self.text, &self.place, &format!("cannot be computed: {cause}{held}")))
        };
        let (expr, computed) =
            contain(|| self.plan(&schema, &mishaps).map_err(|cause| refuse(&explain(&cause))), refuse)?;
        let data_type = match widened(&computed) {
            Some(DataType::Null) => DataType::Float64,
            Some(data_type) => data_type,
            None => return Err(refuse(&format!("it gives {computed}, not a number, text or date"))),
        };
        let uses = if self.columns.is_empty() { String::new() } else { format!(" (from {})", quoted(&self.columns)) };
        Ok(Compiled {
            expr,
            schema,
            data_type,
            mishaps,
            stray,
            place: self.place.clone(),
            subject: format!("`{name}`{uses}"),
        })
    }

    fn plan(&self, schema: &SchemaRef, mishaps: &Arc<Mishaps>) -> PlanResult<(Arc<dyn PhysicalExpr>, DataType)> {
        let columns = Arc::new(DFSchema::try_from(Arc::clone(schema))?);
        let planned = SqlToRel::new(&*CATALOG).sql_to_expr(self.tree.clone(), &columns, &mut PlannerContext::new())?;
        let rewritten = rewrite::rewrite(planned, &columns, mishaps)?;
        let expr =
            create_physical_expr(&rewritten, &columns, &ExecutionProps::new(), &PhysicalPlanningContext::default())?;
        // A trial on a row of nulls finds bad constants and unsupported types before any scan.
        let nulls = schema.fields().iter().map(|field| new_null_array(field.data_type(), 1)).collect();
        let trial = batch(schema, nulls, 1).map_err(|cause| DataFusionError::Plan(cause.to_string()))?;
        let data_type = expr.evaluate(&trial)?.data_type();
        mishaps.clear();
        Ok((expr, data_type))
    }
}

fn refused(culprit: &str, place: &str, problem: &str) -> Error {
    let place = if place == format!("`{culprit}`") { String::new() } else { format!(" in {place}") };
    fault!(Usage, "`{}`{place} {problem}", culprit.trim().chars().take(200).collect::<String>())
}

/// The first line of DataFusion's message, without its categories and its advice to report a bug.
fn explain(error: &DataFusionError) -> String {
    let message = error.find_root().message();
    let line = message.lines().next().unwrap_or_default().replace("Internal error: ", "").replace("Cast error: ", "");
    line.split(" No function matches").next().unwrap_or_default().trim_end_matches(['.', ' ']).to_owned()
}

/// An expression ready to evaluate.
#[derive(Clone)]
pub struct Compiled {
    expr: Arc<dyn PhysicalExpr>,
    schema: SchemaRef,
    data_type: DataType,
    mishaps: Arc<Mishaps>,
    stray: Option<Error>,
    place: String,
    subject: String,
}

impl Compiled {
    pub fn data_type(&self) -> &DataType {
        &self.data_type
    }

    /// Doubles in `inputs` are finite or null, and so are those in the result.
    pub fn evaluate(&self, inputs: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let inputs = batch(&self.schema, inputs, rows)?;
        let failed = |cause: &str| {
            self.stray.clone().unwrap_or_else(|| fault!(Data, "{} cannot be computed: {cause}", self.place))
        };
        let evaluate = || -> PlanResult<ArrayRef> {
            Ok(convert(&self.expr.evaluate(&inputs)?.into_array(rows)?, &self.data_type)?)
        };
        contain(|| evaluate().map_err(|cause| failed(&explain(&cause))), failed)
    }

    pub fn notices(&self) -> Vec<String> {
        self.mishaps.met().map(|mishap| format!("{} is missing where it {mishap}", self.subject)).collect()
    }
}
