//! The design of rows that margins change: its derivative in a column, or its value at another level.

use serde::{Deserialize, Serialize};

use super::kernel::multiply;
use crate::error::Result;
use crate::numeric::{Matrix, vector};
use crate::pass::design::{Design, Recipe};
use crate::pass::{Chunk, Layout, Rows};
use crate::spec::expr::Expr;

/// What a design is made from: columns, lags and means as they are, and the categories' indicators.
#[derive(Clone, Serialize, Deserialize)]
pub struct Inputs {
    pub atoms: Vec<(usize, Expr)>,
    indicators: Vec<(usize, f64)>,
    /// The design's numeric variables, as arithmetic on the atoms.
    variables: Vec<(usize, Expr)>,
    recipes: Vec<Recipe>,
}

/// Values of the [`Inputs`]: a column for each atom, then for each indicator.
pub struct Scenario<'a> {
    pub inputs: &'a Inputs,
    pub values: Matrix,
}

fn add_new<T: PartialEq>(known: &mut Vec<T>, item: T) {
    if !known.contains(&item) {
        known.push(item);
    }
}

impl Inputs {
    pub fn new(design: &Design, layout: &Layout) -> Result<Self> {
        let (mut atoms, mut indicators, mut variables) = (Vec::new(), Vec::new(), Vec::new());
        for recipe in &design.recipes {
            recipe.indicators.iter().for_each(|indicator| add_new(&mut indicators, *indicator));
            for &slot in &recipe.numeric {
                let expr = &layout.variables[slot].expr;
                add_new(&mut variables, (slot, expr.clone()));
                for atom in expr.atoms() {
                    add_new(&mut atoms, (layout.slot(atom)?, atom.clone()));
                }
            }
        }
        Ok(Self { atoms, indicators, variables, recipes: design.recipes.clone() })
    }

    pub fn read(&self, chunk: &Chunk, rows: &Rows) -> Scenario<'_> {
        let mut values =
            Matrix::from_columns(rows.len(), self.atoms.iter().map(|atom| rows.take(chunk.columns[atom.0])));
        for &(slot, level) in &self.indicators {
            let codes = rows.take(chunk.columns[slot]);
            values.push_column(&codes.iter().map(|code| f64::from(*code == level)).collect::<Vec<_>>());
        }
        Scenario { inputs: self, values }
    }

    /// The level that the formula leaves out, or the lowest if it leaves out none.
    pub fn base(&self, slot: usize, levels: &[f64]) -> Option<f64> {
        let uses =
            |level: &f64| self.recipes.iter().filter(|recipe| recipe.indicators.contains(&(slot, *level))).count();
        levels.iter().copied().min_by_key(uses)
    }
}

impl Scenario<'_> {
    /// A variable's values, and their derivatives in the atom at `moved`.
    fn variable(&self, slot: usize, moved: Option<usize>) -> (Vec<f64>, Vec<f64>) {
        let Inputs { atoms, variables, .. } = self.inputs;
        let rows = self.values.rows();
        if let Some(atom) = atoms.iter().position(|atom| atom.0 == slot) {
            return (self.values.col(atom).to_vec(), vec![f64::from(moved == Some(atom)); rows]);
        }
        let exprs = variables.iter().filter(|variable| variable.0 == slot).map(|variable| &variable.1);
        let at = |expr: &Expr, row: usize| {
            expr.value_and_slope(&|wanted| {
                let atom = atoms.iter().position(|atom| atom.1 == *wanted);
                (atom.map_or(f64::NAN, |atom| self.values[(row, atom)]), f64::from(atom == moved))
            })
        };
        exprs.flat_map(|expr| (0..rows).map(move |row| at(expr, row))).unzip()
    }

    /// A design column and its derivative, with the category in a slot `set` to a level.
    fn column(&self, recipe: &Recipe, moved: Option<usize>, set: Option<(usize, f64)>) -> [Vec<f64>; 2] {
        let (mut values, mut slopes) = (vec![1.0; self.values.rows()], vec![0.0; self.values.rows()]);
        for &slot in &recipe.numeric {
            let (factor, factor_slopes) = self.variable(slot, moved);
            slopes =
                vector::combined(&vector::product(&slopes, &factor), 1.0, &vector::product(&values, &factor_slopes));
            multiply(&mut values, &factor);
        }
        for indicator in &recipe.indicators {
            let place = self.inputs.indicators.iter().position(|known| known == indicator).unwrap_or_default();
            for column in [&mut values, &mut slopes] {
                match set.filter(|(slot, _)| *slot == indicator.0) {
                    Some((_, level)) => vector::scale(column, f64::from(level == indicator.1)),
                    None => multiply(column, self.values.col(self.inputs.atoms.len() + place)),
                }
            }
        }
        values.iter_mut().for_each(|value| *value -= recipe.centre);
        [values, slopes]
    }

    /// The design, with the category in a slot `set` to a level if one is given.
    pub fn design(&self, set: Option<(usize, f64)>) -> Matrix {
        let column = |recipe| std::mem::take(&mut self.column(recipe, None, set)[0]);
        Matrix::from_columns(self.values.rows(), self.inputs.recipes.iter().map(column))
    }

    /// The design's derivative in an atom.
    pub fn slopes(&self, atom: usize) -> Matrix {
        let column = |recipe| std::mem::take(&mut self.column(recipe, Some(atom), None)[1]);
        Matrix::from_columns(self.values.rows(), self.inputs.recipes.iter().map(column))
    }
}
