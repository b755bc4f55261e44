//! Kernels on slices. Sums run in a fixed order, so they give the same bits whatever the alignment.

/// From this length on, wider instructions repay the call that chooses them.
const LONG: usize = 128;

/// Runs a loop compiled for the widest instructions that this CPU has. The closure must be inlined.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

pub fn dot(left: &[f64], right: &[f64]) -> f64 {
    debug_assert_eq!(left.len(), right.len());
    if left.len() < LONG {
        return dot_in::<4>(left, right);
    }
    vectorised(
        #[inline(always)]
        || dot_in::<16>(left, right),
    )
}

#[inline(always)]
fn dot_in<const LANES: usize>(left: &[f64], right: &[f64]) -> f64 {
    let ((left_body, left_tail), (right_body, right_tail)) = (left.as_chunks::<LANES>(), right.as_chunks::<LANES>());
    let mut lanes = [0.0; LANES];
    for (left, right) in left_body.iter().zip(right_body) {
        for lane in 0..LANES {
            lanes[lane] += left[lane] * right[lane];
        }
    }
    lanes.iter().sum::<f64>() + left_tail.iter().zip(right_tail).map(|(a, b)| a * b).sum::<f64>()
}

pub fn sum(values: &[f64]) -> f64 {
    if values.len() < LONG {
        return values.iter().fold(0.0, |sum, value| sum + value);
    }
    const LANES: usize = 16;
    let (body, tail) = values.as_chunks::<LANES>();
    let lanes = vectorised(
        #[inline(always)]
        || {
            let mut lanes = [0.0; LANES];
            for values in body {
                for lane in 0..LANES {
                    lanes[lane] += values[lane];
                }
            }
            lanes
        },
    );
    lanes.iter().sum::<f64>() + tail.iter().sum::<f64>()
}

pub fn squared_norm(values: &[f64]) -> f64 {
    dot(values, values)
}

/// `target += factor × source`.
#[inline]
pub fn add_scaled(target: &mut [f64], factor: f64, source: &[f64]) {
    debug_assert_eq!(target.len(), source.len());
    if target.len() < LONG {
        add_scaled_inline(target, factor, source)
    } else {
        add_scaled_long(target, factor, source)
    }
}

#[inline(always)]
fn add_scaled_inline(target: &mut [f64], factor: f64, source: &[f64]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target += factor * source;
    }
}

fn add_scaled_long(target: &mut [f64], factor: f64, source: &[f64]) {
    vectorised(
        #[inline(always)]
        || add_scaled_inline(target, factor, source),
    );
}

/// `left + factor × right`.
pub fn combined(left: &[f64], factor: f64, right: &[f64]) -> Vec<f64> {
    let mut result = left.to_vec();
    add_scaled(&mut result, factor, right);
    result
}

#[inline]
pub fn scale(values: &mut [f64], factor: f64) {
    values.iter_mut().for_each(|value| *value *= factor);
}

pub fn product(left: &[f64], right: &[f64]) -> Vec<f64> {
    left.iter().zip(right).map(|(a, b)| a * b).collect()
}

pub fn pick<T: Clone>(values: &[T], indices: &[usize]) -> Vec<T> {
    indices.iter().map(|&index| values[index].clone()).collect()
}

pub fn unit(length: usize, index: usize) -> Vec<f64> {
    (0..length).map(|position| f64::from(position == index)).collect()
}

/// `ln Σ exp(v)` without overflow. Leaves each value's share of the sum in its place.
pub fn softmax(values: &mut [f64]) -> f64 {
    let largest = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    values.iter_mut().for_each(|value| *value = (*value - largest).exp());
    let total: f64 = values.iter().sum();
    scale(values, 1.0 / total);
    largest + total.ln()
}

/// Asks for the cache lines of a record that will soon be used. The processor cannot foresee which that is.
#[inline(always)]
pub fn prefetch<T>(record: *const T, words: usize) {
    for word in [0, words / 2, words - 1] {
        let _address = record.wrapping_add(word);
        // SAFETY: a prefetch is only a hint, and is harmless at any address.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
        }
    }
}
