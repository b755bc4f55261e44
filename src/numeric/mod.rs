//! Linear algebra, distributions, quadrature and the optimiser. Nothing here knows about panels.

pub mod band;
pub mod bivariate;
pub mod blocks;
pub mod compressed;
pub mod distribution;
pub mod elementary;
pub mod factor;
pub mod jet;
pub mod lanes;
pub mod least_squares;
pub mod linear_gmm;
pub mod matrix;
pub mod newton;
pub mod normal;
pub mod pencil;
pub mod qr;
pub mod quadrature;
pub mod restriction;
pub mod sparse;
pub mod special;
mod tall;
pub mod tape;
pub mod vector;

pub use matrix::Matrix;
