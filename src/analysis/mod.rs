//! Figures that stand beside economic capital.

mod concentration;
mod regulatory;

pub use concentration::Concentration;
pub use regulatory::Regulatory;
