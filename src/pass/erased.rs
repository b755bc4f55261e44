//! Passes with their types erased, as runners handle them and as they travel to other processes.

use std::any::Any;
#[cfg(feature = "cluster")]
use std::sync::Arc;

use super::{Chunk, Merge, Pass};
use crate::error::{Result, internal};

pub type AnySum = Box<dyn Any + Send>;

pub trait AnyPass: Send + Sync {
    fn name(&self) -> &'static str;
    fn start(&self) -> AnySum;
    fn add(&self, sum: &mut AnySum, chunk: &Chunk) -> Result<()>;
    fn merge(&self, sum: &mut AnySum, later: AnySum) -> Result<()>;
    fn encode(&self) -> Result<Vec<u8>>;
    /// The pass that this one [covers](Pass::covers), encoded.
    fn encode_covered(&self) -> Result<Option<Vec<u8>>>;
    #[cfg(feature = "cluster")]
    fn holds_rows(&self) -> bool;
    /// The sum as it leaves an executor: [concluded](Pass::conclude), and encoded.
    #[cfg(feature = "cluster")]
    fn encode_sum(&self, sum: AnySum, layout: &super::Layout) -> Result<Vec<u8>>;
    fn decode_sum(&self, bytes: &[u8]) -> Result<AnySum>;
    fn copy_sum(&self, sum: &mut AnySum) -> Result<AnySum>;
}

pub fn typed<P: Pass>(sum: AnySum) -> Result<P::Sum> {
    sum.downcast().map(|sum| *sum).map_err(|_| internal("a sum of the wrong type"))
}

fn typed_mut<P: Pass>(sum: &mut AnySum) -> Result<&mut P::Sum> {
    sum.downcast_mut().ok_or_else(|| internal("a sum of the wrong type"))
}

fn coded<T>(outcome: postcard::Result<T>) -> Result<T> {
    outcome.map_err(|cause| internal(&format!("a pass did not survive its journey: {cause}")))
}

impl<P: Pass> AnyPass for P {
    fn name(&self) -> &'static str {
        P::NAME
    }

    fn start(&self) -> AnySum {
        Box::new(Pass::start(self))
    }

    fn add(&self, sum: &mut AnySum, chunk: &Chunk) -> Result<()> {
        Pass::add(self, typed_mut::<P>(sum)?, chunk)
    }

    fn merge(&self, sum: &mut AnySum, later: AnySum) -> Result<()> {
        let sum = typed_mut::<P>(sum)?;
        sum.merge(typed::<P>(later)?);
        self.check(sum)
    }

    fn encode(&self) -> Result<Vec<u8>> {
        coded(postcard::to_stdvec(self))
    }

    fn encode_covered(&self) -> Result<Option<Vec<u8>>> {
        self.covers().map(|simpler| simpler.encode()).transpose()
    }

    #[cfg(feature = "cluster")]
    fn holds_rows(&self) -> bool {
        P::HOLDS_ROWS
    }

    #[cfg(feature = "cluster")]
    fn encode_sum(&self, sum: AnySum, layout: &super::Layout) -> Result<Vec<u8>> {
        let mut sum = typed::<P>(sum)?;
        self.conclude(&mut sum, layout)?;
        coded(postcard::to_stdvec(&sum))
    }

    fn decode_sum(&self, bytes: &[u8]) -> Result<AnySum> {
        Ok(Box::new(coded(postcard::from_bytes::<P::Sum>(bytes))?))
    }

    fn copy_sum(&self, sum: &mut AnySum) -> Result<AnySum> {
        self.decode_sum(&coded(postcard::to_stdvec(typed_mut::<P>(sum)?))?)
    }
}

/// Implemented by [`register!`], so that no pass can be left out of the list that executors decode from.
pub trait Registered {
    const NAME: &'static str;
}

#[cfg(feature = "cluster")]
pub struct Registration {
    name: &'static str,
    decode: fn(&[u8]) -> Result<Arc<dyn AnyPass>>,
}

#[cfg(feature = "cluster")]
inventory::collect!(Registration);

#[cfg(feature = "cluster")]
impl Registration {
    pub const fn of<P: Pass>() -> Self {
        Self { name: P::NAME, decode: |bytes| Ok(Arc::new(coded(postcard::from_bytes::<P>(bytes))?)) }
    }
}

#[cfg(feature = "cluster")]
pub fn decode(name: &str, bytes: &[u8]) -> Result<Arc<dyn AnyPass>> {
    let known = inventory::iter::<Registration>().find(|registration| registration.name == name);
    (known.ok_or_else(|| internal(&format!("unknown pass `{name}`")))?.decode)(bytes)
}

macro_rules! register {
    ($pass:ty) => {
        impl $crate::pass::erased::Registered for $pass {
            const NAME: &'static str = concat!(module_path!(), "::", stringify!($pass));
        }

        #[cfg(feature = "cluster")]
        inventory::submit!($crate::pass::erased::Registration::of::<$pass>());
    };
}

pub(crate) use register;
