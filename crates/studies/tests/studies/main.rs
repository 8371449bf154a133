//! Calibration, comparisons and horizons.

mod calibration;
mod comparisons;
mod horizons;
