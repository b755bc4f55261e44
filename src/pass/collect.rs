//! The pass that brings a view's rows into memory, for the few models whose errors tie all individuals together.

use serde::{Deserialize, Serialize};

use super::{Chunk, Data, Merge, Pass, View, register};
use crate::error::Result;
use crate::numeric::Matrix;

#[derive(Serialize, Deserialize)]
struct Collect(View);

/// The values of each chunk, in the order of the shards.
#[derive(Default, Serialize, Deserialize)]
struct Pieces(Vec<Matrix>);

impl Merge for Pieces {
    fn merge(&mut self, later: Self) {
        self.0.extend(later.0);
    }
}

register!(Collect);

impl Pass for Collect {
    type Sum = Pieces;

    fn add(&self, pieces: &mut Pieces, chunk: &Chunk) -> Result<()> {
        pieces.0.push(self.0.frame(chunk)?.values);
        Ok(())
    }
}

/// The view's rows, one individual after another. The caller claims the memory, which is twice their size.
pub fn collect(data: &Data, view: &View) -> Result<Matrix> {
    let Pieces(pieces) = data.run(Collect(view.clone()))?;
    Ok(Matrix::stacked(pieces.first().map_or(0, Matrix::cols), &pieces))
}
