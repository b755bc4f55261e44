//! Random numbers addressed by what they are for, so that none depends on which were drawn before.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Independent families of draws.
#[derive(Clone, Copy)]
pub enum Stream {
    Row,
    Individual,
    Firm,
    Year,
    Innovation,
    Start,
    Move,
    Employer,
    Category,
    Missing,
    Shuffle,
}

#[derive(Clone, Copy)]
pub struct Draws {
    pub seed: u64,
}

impl Draws {
    pub fn bits(self, stream: Stream, unit: u64, period: u64) -> u64 {
        let key = [stream as u64, unit, period].map(u64::to_le_bytes);
        xxh3_64_with_seed(key.as_flattened(), self.seed)
    }

    /// True with the given probability.
    pub fn happens(self, probability: f64, stream: Stream, unit: u64, period: u64) -> bool {
        (self.bits(stream, unit, period) as f64) < probability * u64::MAX as f64
    }

    pub fn normal(self, stream: Stream, unit: u64, period: u64) -> f64 {
        self.generator(stream, unit, period).sample(StandardNormal)
    }

    /// For a place that needs several draws.
    pub fn generator(self, stream: Stream, unit: u64, period: u64) -> Xoshiro256PlusPlus {
        Xoshiro256PlusPlus::seed_from_u64(self.bits(stream, unit, period))
    }

    /// A bijection of `0..count`, in constant memory: a Feistel network on the enclosing power of two, applied again
    /// while the result falls outside. Black and Rogaway (2002), "Ciphers with arbitrary finite domains".
    pub fn permute(self, mut position: u64, count: u64) -> u64 {
        let width = count.next_power_of_two().ilog2();
        let (low_bits, high_bits) = (width / 2, width - width / 2);
        loop {
            let (mut high, mut low) = (position >> low_bits, position % (1 << low_bits));
            for round in [0, 2] {
                high ^= self.bits(Stream::Shuffle, low, round) % (1 << high_bits);
                low ^= self.bits(Stream::Shuffle, high, round + 1) % (1 << low_bits);
            }
            position = high << low_bits | low;
            if position < count {
                return position;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shuffle_is_a_bijection_at_any_size() {
        for count in (1..70).chain([1023, 1024, 1025]) {
            let mut images: Vec<u64> = (0..count).map(|position| Draws { seed: 7 }.permute(position, count)).collect();
            assert!(count < 10 || !images.is_sorted());
            images.sort_unstable();
            assert!(images.into_iter().eq(0..count), "{count} positions");
        }
    }
}
