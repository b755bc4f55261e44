//! Work on all of a view's rows at once, for the few models whose errors tie all individuals together.
//!
//! The work travels to the rows: on a cluster one executor does it, and returns only the answer.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::erased::Registered;
use super::{Chunk, Data, Layout, Merge, Pass, View};
use crate::error::Result;
use crate::numeric::Matrix;

/// Declare each kind with `register!(Jointly<Kind>)`.
pub trait Joint: Serialize + DeserializeOwned + Send + Sync + 'static {
    type Answer: Serialize + DeserializeOwned + Send;

    fn view(&self) -> &View;
    /// `rows` holds one individual after another.
    fn solve(&self, rows: Matrix, layout: &Layout) -> Result<Self::Answer>;
}

#[derive(Serialize, Deserialize)]
pub struct Jointly<J>(Arc<J>);

/// The values of each chunk in the order of the shards, or else the answer.
#[derive(Serialize, Deserialize)]
pub struct Gathered<A> {
    pieces: Vec<Matrix>,
    answer: Option<A>,
}

impl<A> Default for Gathered<A> {
    fn default() -> Self {
        Self { pieces: Vec::new(), answer: None }
    }
}

impl<A> Merge for Gathered<A> {
    fn merge(&mut self, later: Self) {
        self.pieces.extend(later.pieces);
        self.answer = later.answer;
    }
}

impl<A> Gathered<A> {
    fn solved(self, work: &impl Joint<Answer = A>, layout: &Layout) -> Result<A> {
        let Self { pieces, answer } = self;
        let rows = Matrix::stacked(pieces.first().map_or(0, Matrix::cols), &pieces);
        drop(pieces);
        answer.map_or_else(|| work.solve(rows, layout), Ok)
    }
}

impl<J: Joint> Pass for Jointly<J>
where
    Self: Registered,
{
    type Sum = Gathered<J::Answer>;

    fn add(&self, gathered: &mut Self::Sum, chunk: &Chunk) -> Result<()> {
        gathered.pieces.push(self.0.view().frame(chunk)?.values);
        Ok(())
    }

    #[cfg(feature = "cluster")]
    const HOLDS_ROWS: bool = true;

    #[cfg(feature = "cluster")]
    fn conclude(&self, total: &mut Self::Sum, layout: &Layout) -> Result<()> {
        total.answer = Some(std::mem::take(total).solved(&*self.0, layout)?);
        Ok(())
    }
}

/// The caller claims the memory, which is twice the size of the rows and whatever the work takes.
pub fn solve<J: Joint>(data: &Data, work: J) -> Result<J::Answer>
where
    Jointly<J>: Registered,
{
    let work = Arc::new(work);
    data.run(Jointly(Arc::clone(&work)))?.solved(&*work, data.layout)
}
