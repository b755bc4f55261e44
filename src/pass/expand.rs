//! Formula terms to design columns, once the factors' levels are known.

use super::Layout;
use super::design::Recipe;
use crate::error::{Result, bail, fault, suggest};
use crate::limits::FORMULA_TERMS;
use crate::spec::formula::{Factor, Term};

/// The most columns that one term may expand to.
const COLUMNS: usize = 2 * FORMULA_TERMS;

pub fn is_category(factor: &Factor, layout: &Layout) -> Result<bool> {
    Ok(factor.categorical || layout.variables[layout.slot(&factor.expr)?].dictionary.is_some())
}

/// The product of the term's factors that are not categories.
pub fn numeric_part(term: &Term, layout: &Layout) -> Result<Recipe> {
    let mut recipe = Recipe::default();
    for factor in &term.0 {
        if !is_category(factor, layout)? {
            recipe.numeric.push(layout.slot(&factor.expr)?);
        }
    }
    Ok(recipe)
}

/// The term's columns with their names. `levels` gives a slot's values in ascending order.
///
/// A factor loses its base level where the rest of the term is in `context` too, as in R: so `x*i(g)` has a slope
/// for each level but the base, and `x:i(g)` alone has one for every level. An explicit `ref` is always left out.
pub fn expand(
    term: &Term,
    context: &[Term],
    layout: &Layout,
    levels: &dyn Fn(usize) -> Vec<f64>,
) -> Result<Vec<(String, Recipe)>> {
    let mut columns = vec![(Vec::new(), numeric_part(term, layout)?)];
    for factor in &term.0 {
        if !is_category(factor, layout)? {
            columns.iter_mut().for_each(|(name, _)| name.push(factor.expr.to_string()));
            continue;
        }
        let slot = layout.slot(&factor.expr)?;
        let mut levels: Vec<(f64, String)> =
            levels(slot).into_iter().map(|level| (level, layout.label(slot, level))).collect();
        let rest = Term(term.0.iter().filter(|other| *other != factor).cloned().collect());
        if factor.base.is_some() || rest.0.is_empty() || context.iter().any(|other| has_same_factors(other, &rest)) {
            drop_base(factor, &mut levels)?;
        }
        if columns.len() * levels.len() > COLUMNS {
            bail!(
                Usage,
                "`{term}` expands past the limit of {COLUMNS} columns; absorb it instead, as in `y ~ x | a^b`"
            );
        }
        let cross = |(name, recipe): &(Vec<String>, Recipe), (level, label): &(f64, String)| {
            let (mut name, mut recipe) = (name.clone(), recipe.clone());
            name.push(format!("{}::{label}", factor.expr));
            recipe.indicators.push((slot, *level));
            (name, recipe)
        };
        columns = columns.iter().flat_map(|column| levels.iter().map(|level| cross(column, level))).collect();
    }
    Ok(columns.into_iter().map(|(name, recipe)| (name.join(":"), recipe)).collect())
}

/// Whatever their base levels.
fn has_same_factors(a: &Term, b: &Term) -> bool {
    a.0.len() == b.0.len() && a.variables().all(|expr| b.variables().any(|other| other == expr))
}

fn drop_base(factor: &Factor, levels: &mut Vec<(f64, String)>) -> Result<()> {
    let base = match &factor.base {
        None => 0,
        Some(base) => {
            let is_same_number = |label: &str| base.parse::<f64>().is_ok_and(|base| label.parse() == Ok(base));
            let position = levels.iter().position(|(_, label)| label == base);
            position.or_else(|| levels.iter().position(|(_, label)| is_same_number(label))).ok_or_else(|| {
                let hint = suggest(base, levels.iter().map(|level| &level.1));
                fault!(
                    Model,
                    "`{}` has no level `{base}` in the rows used, so it cannot be the `ref`; {hint}",
                    factor.expr
                )
            })?
        }
    };
    levels.drain(base..levels.len().min(base + 1));
    Ok(())
}
