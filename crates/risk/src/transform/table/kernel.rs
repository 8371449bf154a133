//! The hot loops. Each works on rows of complex numbers, one row a scenario, eight frequencies at a time,
//! with the widest vector instructions that the processor turns out to have.
//!
//! A helper that takes `S` must be inlined, and must use no closure, or it loses those instructions.
//!
//! ```text
//! cumulate     κ_j[s] += Σ_m powers[j][m]·p_sᵐ              the small names
//! multiply     large[s] *= (1 + p_s·g)^count                a large name
//! combine      M[s] = large[s]·exp(Σ_j κ_j[s]·zʲ)
//! join         M[s] = Π_segment M_segment[level of s]          where the factors are rounded
//! accumulate   sum += Σ_s π_s·M[s]
//! ```
//!
//! `s` is a scenario and `π_s` its weight. `p_s` is a PD in it, and `g(z) = E[e^{zw}] − 1` for a name's loss `w`.

use std::f64::consts::{LN_2, LOG2_E, TAU};

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f64x8};
use num_complex::Complex64;

use crate::transform::terms::{ORDER, PowerSums};

pub const LANES: usize = 8;
/// Rows are taken this many at a time, to hide the latency of a chain of multiplications.
const QUAD: usize = 4;
/// Where `ln |M|` falls below this, the rest of a row is zero.
const DECAYED: f64 = -27.0;

/// Eight complex numbers.
#[derive(Debug, Clone, Copy, PartialEq)]
#[repr(C, align(64))]
pub struct Pack {
    re: [f64; LANES],
    im: [f64; LANES],
}

impl Pack {
    pub const ZERO: Self = Self { re: [0.0; LANES], im: [0.0; LANES] };
    pub const ONE: Self = Self { re: [1.0; LANES], im: [0.0; LANES] };
}

/// `values` has a multiple of eight entries.
pub fn pack(values: &[Complex64]) -> Vec<Pack> {
    values
        .as_chunks::<LANES>()
        .0
        .iter()
        .map(|eight| Pack { re: eight.map(|z| z.re), im: eight.map(|z| z.im) })
        .collect()
}

pub fn unpack(packs: &[Pack]) -> Vec<Complex64> {
    let mut values = Vec::with_capacity(packs.len() * LANES);
    for pack in packs {
        values.extend(pack.re.iter().zip(&pack.im).map(|(re, im)| Complex64::new(*re, *im)));
    }
    values
}

/// `count` equal names: their PD in each of the rows at hand, and their `g(z) = E[e^{zw}] − 1`.
#[derive(Debug, Clone, Copy)]
pub struct LargeTerm<'a> {
    pub pds: &'a [f32],
    pub growth: &'a [Pack],
    pub count: i32,
}

/// The small names of one scenario: `exp(Σ weights·basis) · (1 + carry·basis[1])`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Exponent {
    pub weights: [f64; ORDER],
    pub carry: f64,
    /// What the real part of the exponent can reach if the names' mean is a gain.
    pub ceiling: f64,
}

static IS_PORTABLE_FORCED: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);

/// Switches the whole process to the portable code, so that a benchmark can compare the two.
pub fn force_portable_code(on: bool) {
    IS_PORTABLE_FORCED.store(on, std::sync::atomic::Ordering::Relaxed);
}

fn level() -> Level {
    if IS_PORTABLE_FORCED.load(std::sync::atomic::Ordering::Relaxed) {
        return Level::fallback();
    }
    static DETECTED: std::sync::LazyLock<Level> = std::sync::LazyLock::new(Level::new);
    *DETECTED
}

/// The instruction set in use, such as `avx512`.
pub fn vector_instructions() -> String {
    format!("{:?}", level()).split('(').next().unwrap_or_default().to_lowercase()
}

#[derive(Clone, Copy)]
struct Lanes<S: Simd> {
    re: f64x8<S>,
    im: f64x8<S>,
}

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    fn load(simd: S, pack: &Pack) -> Self {
        Self { re: f64x8::load_array_ref(simd, &pack.re), im: f64x8::load_array_ref(simd, &pack.im) }
    }

    #[inline(always)]
    fn store(self, pack: &mut Pack) {
        self.re.store_array(&mut pack.re);
        self.im.store_array(&mut pack.im);
    }

    #[inline(always)]
    fn times(self, other: Self) -> Self {
        Self {
            re: self.re.mul_sub(other.re, self.im * other.im),
            im: self.re.mul_add(other.im, self.im * other.re),
        }
    }

    /// `self + scale·other`
    #[inline(always)]
    fn plus(self, scale: f64, other: Self) -> Self {
        Self { re: other.re.mul_add(scale, self.re), im: other.im.mul_add(scale, self.im) }
    }

    /// `1 + p·self`
    #[inline(always)]
    fn factor(self, p: f64) -> Self {
        Self { re: self.re.mul_add(p, 1.0), im: self.im * p }
    }

    /// `scale / self`
    #[inline(always)]
    fn under(self, simd: S, scale: f64) -> Self {
        let ratio = f64x8::splat(simd, scale) / self.re.mul_add(self.re, self.im * self.im);
        Self { re: self.re * ratio, im: -self.im * ratio }
    }

    /// Good to about 1e-13.
    #[inline(always)]
    fn exp(self, simd: S) -> Self {
        // Adding this rounds to a whole number and leaves it, with the exponent's bias, in the low bits.
        const SHIFTER: f64 = 1.5 * (1u64 << 52) as f64 + 1023.0;
        let re = self.re.max(-600.0).min(600.0);
        let shifted = re.mul_add(LOG2_E, SHIFTER);
        let rest = (shifted - SHIFTER).mul_add(-LN_2, re);
        let size = horner(simd, rest, &const { taylor::<11>(0, 1, 1.0) })
            * f64x8::from_bits(shifted.to_bits() << 52);

        let half = (self.im * (1.0 / TAU)).round_ties_even().mul_add(-TAU, self.im) * 0.5;
        let square = half * half;
        let sin = half * horner(simd, square, &const { taylor::<9>(1, 2, -1.0) });
        let cos = horner(simd, square, &const { taylor::<10>(0, 2, -1.0) });
        let twice = sin * size * 2.0;
        Self { re: (-twice).mul_add(sin, size), im: twice * cos }
    }
}

/// `signⁱ / (first + i·step)!`
const fn taylor<const N: usize>(first: usize, step: usize, sign: f64) -> [f64; N] {
    let mut terms = [1.0; N];
    let mut i = 1;
    let mut n = first;
    while i < N {
        terms[i] = terms[i - 1] * sign;
        while n < first + i * step {
            n += 1;
            terms[i] /= n as f64;
        }
        i += 1;
    }
    terms
}

#[inline(always)]
fn horner<S: Simd, const N: usize>(simd: S, x: f64x8<S>, terms: &[f64; N]) -> f64x8<S> {
    let mut sum = f64x8::splat(simd, terms[N - 1]);
    for i in (0..N - 1).rev() {
        sum = sum.mul_add(x, terms[i]);
    }
    sum
}

#[inline(always)]
fn quad_of(pds: &[f32], quad: usize) -> [f64; QUAD] {
    let four = &pds[quad * QUAD..][..QUAD];
    [four[0].into(), four[1].into(), four[2].into(), four[3].into()]
}

/// Multiplies each row by `(1 + p·g)^count`, or with `poisson` by `exp(count·p·g)`, for every term.
pub fn multiply(rows: &mut [Pack], width: usize, terms: &[LargeTerm], poisson: bool) {
    dispatch!(level(), simd => multiply_with(simd, rows, width, terms, poisson));
}

#[inline(always)]
fn multiply_with<S: Simd>(simd: S, rows: &mut [Pack], width: usize, terms: &[LargeTerm], poisson: bool) {
    const TOGETHER: usize = 32;
    let mut pds = [[0.0; QUAD]; TOGETHER];
    for (quad, rows) in rows.chunks_exact_mut(QUAD * width).enumerate() {
        for terms in terms.chunks(TOGETHER) {
            for (pds, term) in pds.iter_mut().zip(terms) {
                *pds = quad_of(term.pds, quad);
            }
            for k in 0..width {
                let mut held = [Lanes::load(simd, &Pack::ZERO); QUAD];
                if poisson {
                    for (pds, term) in pds.iter().zip(terms) {
                        let growth = Lanes::load(simd, &term.growth[k]);
                        for r in 0..QUAD {
                            held[r] = held[r].plus(pds[r] * f64::from(term.count), growth);
                        }
                    }
                    for r in 0..QUAD {
                        held[r]
                            .exp(simd)
                            .times(Lanes::load(simd, &rows[r * width + k]))
                            .store(&mut rows[r * width + k]);
                    }
                    continue;
                }
                for r in 0..QUAD {
                    held[r] = Lanes::load(simd, &rows[r * width + k]);
                }
                for (pds, term) in pds.iter().zip(terms) {
                    let growth = Lanes::load(simd, &term.growth[k]);
                    if term.count == 1 {
                        for r in 0..QUAD {
                            held[r] = held[r].times(growth.factor(pds[r]));
                        }
                    } else {
                        for r in 0..QUAD {
                            held[r] = times_power(simd, held[r], growth.factor(pds[r]), term.count);
                        }
                    }
                }
                for r in 0..QUAD {
                    held[r].store(&mut rows[r * width + k]);
                }
            }
        }
    }
}

#[inline(always)]
fn times_power<S: Simd>(simd: S, mut value: Lanes<S>, mut factor: Lanes<S>, count: i32) -> Lanes<S> {
    if count < 0 {
        // One at a time: a high power of the reciprocal could overflow where the value has underflowed.
        let reciprocal = factor.under(simd, 1.0);
        for _ in count..0 {
            value = value.times(reciprocal);
        }
        return value;
    }
    let mut left = count;
    while left > 0 {
        if left & 1 == 1 {
            value = value.times(factor);
        }
        factor = factor.times(factor);
        left >>= 1;
    }
    value
}

/// Adds to `cumulants[j][s]` each cell's `Σ_m powers[j][m]·p_sᵐ`.
pub fn cumulate(cumulants: &mut [Vec<f64>; ORDER], cells: &[(&[f32], PowerSums)]) {
    dispatch!(level(), simd => cumulate_with(simd, cumulants, cells));
}

#[inline(always)]
fn cumulate_with<S: Simd>(simd: S, cumulants: &mut [Vec<f64>; ORDER], cells: &[(&[f32], PowerSums)]) {
    for cells in cells.chunks(8) {
        for s in (0..cumulants[0].len()).step_by(LANES) {
            let mut sums = [f64x8::splat(simd, 0.0); ORDER];
            for j in 0..ORDER {
                sums[j] = f64x8::from_slice(simd, &cumulants[j][s..s + LANES]);
            }
            for (pds, powers) in cells {
                let p = widen(simd, &pds[s..s + LANES]);
                let mut power = p;
                for m in 0..ORDER {
                    for (j, sum) in sums.iter_mut().enumerate().skip(m) {
                        *sum = power.mul_add(powers.at(j, m), *sum);
                    }
                    power *= p;
                }
            }
            for j in 0..ORDER {
                sums[j].store_slice(&mut cumulants[j][s..s + LANES]);
            }
        }
    }
}

/// The transpose of `cumulate`: entry `[j][m]` is `Σ_s slopes[j][s]·p_sᵐ`.
pub fn correlate(slopes: &[Vec<f64>; ORDER], pds: &[f32]) -> PowerSums {
    dispatch!(level(), simd => correlate_with(simd, slopes, pds))
}

#[inline(always)]
fn correlate_with<S: Simd>(simd: S, slopes: &[Vec<f64>; ORDER], pds: &[f32]) -> PowerSums {
    let mut sums = [[f64x8::splat(simd, 0.0); ORDER]; ORDER];
    for s in (0..pds.len()).step_by(LANES) {
        let p = widen(simd, &pds[s..s + LANES]);
        let mut powers = [p; ORDER];
        for m in 1..ORDER {
            powers[m] = powers[m - 1] * p;
        }
        for j in 0..ORDER {
            let slope = f64x8::from_slice(simd, &slopes[j][s..s + LANES]);
            for m in 0..ORDER {
                if m <= j {
                    sums[j][m] = powers[m].mul_add(slope, sums[j][m]);
                }
            }
        }
    }
    let mut result = PowerSums::default();
    for (j, sums) in sums.iter().enumerate() {
        for (m, sum) in sums.iter().enumerate().take(j + 1) {
            *result.at_mut(j, m) = sum.reduce_sum();
        }
    }
    result
}

#[inline(always)]
fn widen<S: Simd>(simd: S, eight: &[f32]) -> f64x8<S> {
    let mut wide = [0.0; LANES];
    for i in 0..LANES {
        wide[i] = f64::from(eight[i]);
    }
    f64x8::load_array(simd, wide)
}

/// What `combine` reads.
pub struct RowFactors<'a> {
    pub large: &'a [Pack],
    pub small: &'a [Exponent],
    pub basis: &'a [[Pack; ORDER]],
    pub weights: &'a [f64],
}

/// Writes each scenario's whole transform to `joint`, and adds it, weighted, to `sum`.
pub fn combine(factors: &RowFactors, joint: &mut [Pack], sum: &mut [Pack]) {
    dispatch!(level(), simd => combine_with(simd, factors, joint, sum));
}

#[inline(always)]
fn combine_with<S: Simd>(simd: S, factors: &RowFactors, joint: &mut [Pack], sum: &mut [Pack]) {
    let width = sum.len();
    let pairs = joint.chunks_exact_mut(2 * width).zip(factors.large.chunks_exact(2 * width));
    for ((joint, large), (small, weights)) in
        pairs.zip(factors.small.chunks_exact(2).zip(factors.weights.chunks_exact(2)))
    {
        for (k, basis) in factors.basis.iter().enumerate() {
            let mut logs = [Lanes::load(simd, &Pack::ZERO); 2];
            for (j, function) in basis.iter().enumerate() {
                for r in 0..2 {
                    logs[r] = logs[r].plus(small[r].weights[j], Lanes::load(simd, function));
                }
            }
            if logs[0].re.max(logs[1].re).simd_lt(DECAYED).all_true() {
                joint[k..width].fill(Pack::ZERO);
                joint[width + k..].fill(Pack::ZERO);
                break;
            }
            let mut total = Lanes::load(simd, &sum[k]);
            for r in 0..2 {
                // Interpolated cells have negative weights, which must not make a transform exceed 1.
                let mut value =
                    Lanes { re: logs[r].re.min(0.5 + small[r].ceiling), im: logs[r].im }.exp(simd);
                if small[r].carry != 0.0 {
                    value = value.times(Lanes::load(simd, &basis[1]).factor(small[r].carry));
                }
                value = value.times(Lanes::load(simd, &large[r * width + k]));
                value.store(&mut joint[r * width + k]);
                total = total.plus(weights[r], value);
            }
            total.store(&mut sum[k]);
        }
    }
}

/// One segment's transform at each of its levels, and its level in each of the scenarios at hand.
pub struct SegmentRows<'a> {
    pub by_level: &'a [Pack],
    pub levels: &'a [u32],
}

const JOINED_PACKS: usize = 2;

impl SegmentRows<'_> {
    #[inline(always)]
    fn packs(&self, scenario: usize, width: usize, first: usize) -> &[Pack] {
        &self.by_level[self.levels[scenario] as usize * width + first..][..JOINED_PACKS]
    }
}

/// Writes the product of the segments' transforms in each scenario to `joint`, and adds it, weighted, to `sum`.
pub fn join(segments: &[SegmentRows], weights: &[f64], joint: &mut [Pack], sum: &mut [Pack]) {
    dispatch!(level(), simd => join_with(simd, segments, weights, joint, sum));
}

#[inline(always)]
fn join_with<S: Simd>(
    simd: S,
    segments: &[SegmentRows],
    weights: &[f64],
    joint: &mut [Pack],
    sum: &mut [Pack],
) {
    let width = sum.len();
    let Some((first, others)) = segments.split_first() else { return };
    // Some of the frequencies at a time, so that the segments' rows stay in the second-level cache.
    for k in (0..width).step_by(JOINED_PACKS) {
        for (scenario, (joint, weight)) in joint.chunks_exact_mut(width).zip(weights).enumerate() {
            let packs = first.packs(scenario, width, k);
            let mut held = [Lanes::load(simd, &packs[0]), Lanes::load(simd, &packs[1])];
            for segment in others {
                let packs = segment.packs(scenario, width, k);
                for i in 0..JOINED_PACKS {
                    held[i] = held[i].times(Lanes::load(simd, &packs[i]));
                }
            }
            for i in 0..JOINED_PACKS {
                held[i].store(&mut joint[k + i]);
                Lanes::load(simd, &sum[k + i]).plus(*weight, held[i]).store(&mut sum[k + i]);
            }
        }
    }
}

/// Adds each scenario's weighted row to one row of each target. A target comes with that row's number for each scenario.
pub fn add_by_level(rows: &[Pack], weights: &[f64], targets: &mut [(&mut [Pack], &[u32])]) {
    dispatch!(level(), simd => add_by_level_with(simd, rows, weights, targets));
}

#[inline(always)]
fn add_by_level_with<S: Simd>(
    simd: S,
    rows: &[Pack],
    weights: &[f64],
    targets: &mut [(&mut [Pack], &[u32])],
) {
    let width = rows.len() / weights.len();
    for (scenario, (row, weight)) in rows.chunks_exact(width).zip(weights).enumerate() {
        for (sums, levels) in &mut *targets {
            for (sum, value) in sums[levels[scenario] as usize * width..][..width].iter_mut().zip(row) {
                Lanes::load(simd, sum).plus(*weight, Lanes::load(simd, value)).store(sum);
            }
        }
    }
}

/// Adds `Σ_s weight_s·row_s` to `sum`. With `without`, a name's `1 + p·g` is divided out of each row first.
pub fn accumulate(rows: &[Pack], weights: &[f64], without: Option<LargeTerm>, sum: &mut [Pack]) {
    dispatch!(level(), simd => accumulate_with(simd, rows, weights, without, sum));
}

#[inline(always)]
fn accumulate_with<S: Simd>(
    simd: S,
    rows: &[Pack],
    weights: &[f64],
    without: Option<LargeTerm>,
    sum: &mut [Pack],
) {
    let width = sum.len();
    for (quad, (rows, weights)) in rows.chunks_exact(QUAD * width).zip(weights.chunks_exact(QUAD)).enumerate()
    {
        let Some(term) = &without else {
            for (k, sum) in sum.iter_mut().enumerate() {
                let mut total = Lanes::load(simd, sum);
                for r in 0..QUAD {
                    total = total.plus(weights[r], Lanes::load(simd, &rows[r * width + k]));
                }
                total.store(sum);
            }
            continue;
        };
        let pds = quad_of(term.pds, quad);
        for (k, (sum, growth)) in sum.iter_mut().zip(term.growth).enumerate() {
            let mut total = Lanes::load(simd, sum);
            let growth = Lanes::load(simd, growth);
            for r in 0..QUAD {
                let value = Lanes::load(simd, &rows[r * width + k]);
                let factor = growth.factor(pds[r]);
                let ratio =
                    f64x8::splat(simd, weights[r]) / factor.re.mul_add(factor.re, factor.im * factor.im);
                total.re = value.re.mul_add(factor.re, value.im * factor.im).mul_add(ratio, total.re);
                total.im = value.im.mul_sub(factor.re, value.re * factor.im).mul_add(ratio, total.im);
            }
            total.store(sum);
        }
    }
}

/// For each row, `Re Σ_k row_k·functional_k` under each of the functionals.
pub fn project(rows: &[Pack], functionals: &[[Pack; ORDER]], results: &mut [[f64; ORDER]]) {
    dispatch!(level(), simd => project_with(simd, rows, functionals, results));
}

#[inline(always)]
fn project_with<S: Simd>(
    simd: S,
    rows: &[Pack],
    functionals: &[[Pack; ORDER]],
    results: &mut [[f64; ORDER]],
) {
    for (row, result) in rows.chunks_exact(functionals.len()).zip(results) {
        let mut sums = [Lanes::load(simd, &Pack::ZERO); ORDER];
        for (value, functionals) in row.iter().zip(functionals) {
            let value = Lanes::load(simd, value);
            for j in 0..ORDER {
                let functional = Lanes::load(simd, &functionals[j]);
                sums[j].re = value.re.mul_add(functional.re, sums[j].re);
                sums[j].im = value.im.mul_add(functional.im, sums[j].im);
            }
        }
        for j in 0..ORDER {
            result[j] = (sums[j].re - sums[j].im).reduce_sum();
        }
    }
}

/// `Re Σ_k a_k·b_k`
pub fn dot(a: &[Pack], b: &[Pack]) -> f64 {
    let mut sums = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        for (i, sum) in sums.iter_mut().enumerate() {
            *sum += a.re[i] * b.re[i] - a.im[i] * b.im[i];
        }
    }
    sums.iter().sum()
}

/// `Σ_s weight_s·p_s`
pub fn weigh(weights: &[f64], pds: &[f32]) -> f64 {
    dispatch!(level(), simd => weigh_with(simd, weights, pds))
}

#[inline(always)]
fn weigh_with<S: Simd>(simd: S, weights: &[f64], pds: &[f32]) -> f64 {
    let mut sum = f64x8::splat(simd, 0.0);
    for (weights, pds) in weights.chunks_exact(LANES).zip(pds.chunks_exact(LANES)) {
        sum = widen(simd, pds).mul_add(f64x8::from_slice(simd, weights), sum);
    }
    sum.reduce_sum()
}

/// `Σ_s weight_s·p_sᵐ`, for `m` from 1 to 4.
pub fn moments(weights: &[f64], pds: &[f32]) -> [f64; 4] {
    dispatch!(level(), simd => moments_with(simd, weights, pds))
}

#[inline(always)]
fn moments_with<S: Simd>(simd: S, weights: &[f64], pds: &[f32]) -> [f64; 4] {
    let mut sums = [f64x8::splat(simd, 0.0); 4];
    for (weights, pds) in weights.chunks_exact(LANES).zip(pds.chunks_exact(LANES)) {
        let p = widen(simd, pds);
        let mut term = f64x8::from_slice(simd, weights);
        for sum in &mut sums {
            term *= p;
            *sum += term;
        }
    }
    [sums[0].reduce_sum(), sums[1].reduce_sum(), sums[2].reduce_sum(), sums[3].reduce_sum()]
}

/// Adds `scale·p_s` to each `sums[s]`.
pub fn add_scaled(sums: &mut [f64], scale: f64, pds: &[f32]) {
    dispatch!(level(), simd => add_scaled_with(simd, sums, scale, pds));
}

#[inline(always)]
fn add_scaled_with<S: Simd>(simd: S, sums: &mut [f64], scale: f64, pds: &[f32]) {
    for (sums, pds) in sums.chunks_exact_mut(LANES).zip(pds.chunks_exact(LANES)) {
        widen(simd, pds).mul_add(scale, f64x8::from_slice(simd, sums)).store_slice(sums);
    }
}

pub fn add(sum: &mut [Pack], row: &[Pack]) {
    for (sum, pack) in sum.iter_mut().zip(row) {
        for i in 0..LANES {
            sum.re[i] += pack.re[i];
            sum.im[i] += pack.im[i];
        }
    }
}

/// Adds `count·a_k·b_k` to `sum`.
pub fn add_product(sum: &mut [Pack], count: f64, a: &[Pack], b: &[Pack]) {
    dispatch!(level(), simd => add_product_with(simd, sum, count, a, b));
}

#[inline(always)]
fn add_product_with<S: Simd>(simd: S, sum: &mut [Pack], count: f64, a: &[Pack], b: &[Pack]) {
    for (sum, (a, b)) in sum.iter_mut().zip(a.iter().zip(b)) {
        Lanes::load(simd, sum).plus(count, Lanes::load(simd, a).times(Lanes::load(simd, b))).store(sum);
    }
}

/// Adds `weight·row` to `sum`.
pub fn add_weighted(sum: &mut [Pack], weight: f64, row: &[Pack]) {
    dispatch!(level(), simd => add_weighted_with(simd, sum, weight, row));
}

#[inline(always)]
fn add_weighted_with<S: Simd>(simd: S, sum: &mut [Pack], weight: f64, row: &[Pack]) {
    for (sum, value) in sum.iter_mut().zip(row) {
        Lanes::load(simd, sum).plus(weight, Lanes::load(simd, value)).store(sum);
    }
}

/// A function as `constant + scale·row`.
#[derive(Clone, Copy)]
pub struct Affine<'a> {
    pub constant: f64,
    pub scale: f64,
    pub row: &'a [Pack],
}

/// Multiplies `product` by a function to the power `count`.
pub fn multiply_row(product: &mut [Pack], function: Affine, count: i32) {
    dispatch!(level(), simd => multiply_row_with(simd, product, function, count));
}

#[inline(always)]
fn multiply_row_with<S: Simd>(simd: S, product: &mut [Pack], function: Affine, count: i32) {
    for (product, value) in product.iter_mut().zip(function.row) {
        let value = Lanes::load(simd, value);
        let factor =
            Lanes { re: value.re.mul_add(function.scale, function.constant), im: value.im * function.scale };
        let held = Lanes::load(simd, product);
        if count == 1 { held.times(factor) } else { times_power(simd, held, factor, count) }.store(product);
    }
}

/// Writes `size·turnᵏ` for each frequency `k`.
pub fn write_wave(wave: &mut [Pack], size: f64, turn: Complex64) {
    let two = turn * turn;
    let four = two * two;
    let first = [Complex64::ONE, turn, two, two * turn].map(|value| value * size);
    let values: [Complex64; LANES] =
        std::array::from_fn(|k| if k < 4 { first[k] } else { first[k - 4] * four });
    let first = Pack { re: values.map(|z| z.re), im: values.map(|z| z.im) };
    let eight = four * four;
    let step = Pack { re: [eight.re; LANES], im: [eight.im; LANES] };
    dispatch!(level(), simd => write_wave_with(simd, wave, &first, &step));
}

#[inline(always)]
fn write_wave_with<S: Simd>(simd: S, wave: &mut [Pack], first: &Pack, step: &Pack) {
    let step = Lanes::load(simd, step);
    let mut value = Lanes::load(simd, first);
    for pack in wave {
        value.store(pack);
        value = value.times(step);
    }
}

/// Rows of functions, regrouped so that the functions' packs for the same frequencies lie together.
pub fn interleave(functions: [Vec<Complex64>; ORDER]) -> Vec<[Pack; ORDER]> {
    let rows = functions.map(|function| pack(&function));
    (0..rows[0].len()).map(|k| std::array::from_fn(|j| rows[j][k])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_exponential_matches_the_standard_one() {
        let values: Vec<Complex64> =
            (0..4000).map(|i| Complex64::new(-0.01 * f64::from(i), 0.37 * f64::from(i - 900))).collect();
        for level in [Level::new(), Level::baseline()] {
            let mut packs = pack(&values);
            for pack in &mut packs {
                dispatch!(level, simd => Lanes::load(simd, pack).exp(simd).store(pack));
            }
            for (got, z) in unpack(&packs).iter().zip(&values) {
                assert!((got / z.exp() - 1.0).norm() < 2e-12, "{z}");
            }
        }
    }
}
