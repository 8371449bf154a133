//! The names whose market PD has left their rating.

use schemars::JsonSchema;
use serde::Serialize;
use tailwatch_risk::book::BookView;
use tailwatch_risk::portfolio::{Position, Status};

/// Without ratings in the config, a notch is this factor in the PD.
const NOTCH: f64 = 3.0;

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct Watched {
    pub obligor: String,
    pub exposure: f64,
    pub rating: Option<String>,
    pub market_pd: f64,
    /// The rating whose PD is nearest to that.
    pub market_rating: Option<String>,
    /// Positive where the market thinks worse of it.
    pub notches: i64,
}

/// The worst first, and among equals the largest.
pub fn watch_list(book: &BookView) -> Vec<Watched> {
    let catalog = &book.catalog;
    let watch = |(position, obligor): (&Position, u32)| {
        let market_pd = position
            .market_pd
            .filter(|_| position.status == Status::Performing && position.amounts.loans > 0)
            .map(f64::from)?;
        let gap = |pd: f64| (market_pd.max(1e-12) / pd.max(1e-12)).ln();
        let nearest = catalog
            .ratings
            .iter()
            .zip(0u16..)
            .min_by(|(a, _), (b, _)| gap(a.pd).abs().total_cmp(&gap(b.pd).abs()))
            .map(|(_, index)| index);
        let notches =
            nearest.zip(position.grade).map_or((gap(position.pd) / NOTCH.ln()) as i64, |(market, own)| {
                i64::from(market) - i64::from(own)
            });
        let name = |rating: Option<u16>| rating.map(|rating| catalog.rating_name(rating).into());
        (notches.unsigned_abs() as usize >= catalog.market.watch_notches).then(|| Watched {
            obligor: book.shown_name(obligor),
            exposure: position.amounts.exposure.to_f64(),
            rating: name(position.grade),
            market_rating: name(nearest),
            market_pd,
            notches,
        })
    };
    let mut found: Vec<Watched> = book.positions.iter().zip(0..).filter_map(watch).collect();
    found.sort_by(|a, b| b.notches.cmp(&a.notches).then(b.exposure.total_cmp(&a.exposure)));
    found
}
