//! The configured model with one thing changed.

use std::sync::Arc;

use indexmap::IndexMap;
use tailwatch_risk::book::BookView;
use tailwatch_risk::model::{
    BySegment, Definition, DependenceSettings, FactorCorrelation, Loss, Model, StressSettings,
};
use tailwatch_risk::normal::nodes;
use tailwatch_risk::portfolio::Money;

pub struct ModelVariants {
    /// Without contagion and the migration loss.
    pub base: Arc<Model>,
    /// Under that.
    pub book: BookView,
}

impl ModelVariants {
    pub fn new(model: &Model, book: &BookView) -> Self {
        let base = model
            .varied(|definition| (definition.contagion, definition.model.loss) = (Vec::new(), Loss::Default));
        let base = base.expect("taking effects out leaves a valid model");
        Self { book: book.changed_under(base.clone(), |_, _| {}), base }
    }

    /// Nothing if the config gives no asset correlations.
    fn with_dependence(
        &self,
        dependence: DependenceSettings,
        change: impl FnOnce(&mut Definition),
    ) -> Option<Arc<Model>> {
        let vary = |definition: &mut Definition| {
            definition.model.dependence = dependence;
            definition.model.factor_correlation.get_or_insert(FactorCorrelation::Uniform(0.0));
            for segment in definition.segments.values_mut() {
                segment.factor_variance = None;
                segment.index_volatility = None;
            }
            change(definition);
        };
        self.base.varied(vary).ok()
    }

    pub fn one_factor(&self) -> Option<Arc<Model>> {
        let joined = StressSettings { factor_blend: Some(1.0), ..StressSettings::default() };
        let model = self.with_dependence(DependenceSettings::Gaussian {}, |_| {})?;
        Model::new(model.catalog.clone(), &model.definition, Some((0, &joined))).ok().map(Arc::new)
    }

    /// The configured model first, and then each other that the config can be read as.
    pub fn dependences(&self) -> Vec<(String, Arc<Model>)> {
        let gaussian = self.with_dependence(DependenceSettings::Gaussian {}, |_| {});
        // Each gamma factor gets the variance that the segment's mean loss has in the Gaussian model.
        let match_variances = |definition: &mut Definition| {
            let Some(model) = &gaussian else { return };
            let mut cells = IndexMap::new();
            for name in self.book.positions.iter().filter_map(|position| model.credit_name(position)) {
                for (cell, weight) in &name.risk.cells() {
                    *cells.entry(*cell).or_insert(0.0) += weight * name.severity.mean;
                }
            }
            for (settings, segment) in definition.segments.values_mut().zip(0..) {
                let own: Vec<_> = cells
                    .iter()
                    .filter(|(cell, _)| cell.class.segment == segment)
                    .map(|(cell, loss)| (model.cell_curve(*cell), loss))
                    .collect();
                let moment = |n| {
                    nodes(128)
                        .map(|(y, weight)| {
                            weight
                                * own
                                    .iter()
                                    .map(|(curve, loss)| curve.at(y, 1.0) * *loss)
                                    .sum::<f64>()
                                    .powi(n)
                        })
                        .sum::<f64>()
                };
                settings.factor_variance = Some(
                    Some(moment(2) / moment(1).powi(2) - 1.0)
                        .filter(|variance| *variance >= 1e-4)
                        .map_or(0.0, |variance| variance.min(20.0)),
                );
            }
        };
        let others = [
            ("gaussian", DependenceSettings::Gaussian {}),
            ("student_t, dof 10", DependenceSettings::StudentT { dof: 10.0 }),
            ("student_t, dof 5", DependenceSettings::StudentT { dof: 5.0 }),
            ("nig, shape 1", DependenceSettings::Nig { shape: 1.0 }),
            (
                "normal_mixture, 10% at variance 4",
                DependenceSettings::NormalMixture { weights: vec![0.9, 0.1], variances: vec![1.0, 4.0] },
            ),
            ("logit", DependenceSettings::Logit {}),
            ("creditrisk_plus", DependenceSettings::CreditriskPlus {}),
        ];
        let own = &self.base.definition.model.dependence;
        let build = |(name, dependence): (&str, DependenceSettings)| {
            let is_poisson = dependence == DependenceSettings::CreditriskPlus {};
            if is_poisson && self.book.totals.ties.guaranteed_exposure > Money::ZERO {
                return None;
            }
            Some((
                name.to_owned(),
                self.with_dependence(dependence, |definition| {
                    if is_poisson {
                        match_variances(definition);
                    }
                })?,
            ))
        };
        let others =
            others.into_iter().filter(|(_, other)| other != own && gaussian.is_some()).filter_map(build);
        [(format!("{}, as configured", own.name()), self.base.clone())].into_iter().chain(others).collect()
    }

    /// Whether [`Self::with_correlation`] has room for this scale, which is above 1.
    pub fn can_raise_correlation(&self, segment: Option<u16>, scale: f64) -> bool {
        self.with_correlation(segment, scale).is_some_and(|raised| {
            // A Basel formula is highest at the lowest PD.
            segment.is_none_or(|segment| {
                raised.asset_correlation(segment, 0.0) >= scale * self.base.asset_correlation(segment, 0.0)
            })
        })
    }

    /// With one segment's asset correlation scaled, or else every correlation between two factors.
    pub fn with_correlation(&self, segment: Option<u16>, scale: f64) -> Option<Arc<Model>> {
        let Some(segment) = segment else {
            let vary = |definition: &mut Definition| match &mut definition.model.factor_correlation {
                Some(FactorCorrelation::Uniform(correlation)) => *correlation *= scale,
                Some(FactorCorrelation::Matrix(table)) => {
                    for (i, row) in table.matrix.iter_mut().enumerate() {
                        for (_, correlation) in row.iter_mut().enumerate().filter(|(j, _)| *j != i) {
                            *correlation *= scale;
                        }
                    }
                }
                None => {}
            };
            return self.base.varied(vary).ok();
        };
        let scaled =
            BySegment::Some([(self.book.catalog.segments[usize::from(segment)].clone(), scale)].into());
        let stress = StressSettings { correlation_multiplier: Some(scaled), ..StressSettings::default() };
        Model::new(self.base.catalog.clone(), &self.base.definition, Some((0, &stress))).ok().map(Arc::new)
    }
}
