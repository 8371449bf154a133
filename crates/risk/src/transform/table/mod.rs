//! Step 2: the product of the terms, for each scenario and frequency.

mod grid;
pub mod kernel;
mod large_cluster;
mod large_name;
mod member_series;
mod partial_product;
mod transform_table;

pub use grid::Grid;
pub use kernel::{Pack, SegmentRows, force_portable_code, vector_instructions};
pub use large_cluster::{ClusterGroup, ClusterKey, LargeCluster, MemberSlopes, WeightedRow, cluster_of};
pub use large_name::{LargeGroup, LargeKey, LargeName, large_key};
pub use partial_product::{PartialProduct, scale_orders};
pub use transform_table::{TransformTable, by_block, terms};
