//! A snapshot's risk figures. The first reader who needs them works them out, so the thread that applies events never has to.

use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tailwatch_risk::book::BookView;
use tailwatch_risk::portfolio::Positions;

use tailwatch_risk::transform::{Engine, Follower, Plan, Risk};

use crate::limits::{LargestCustomers, LimitList, Rules};
use std::sync::atomic::{AtomicU64, Ordering};

/// Evaluates any snapshot of the book under one model. Its clones share one engine, which folds in only what has changed.
#[derive(Debug, Clone)]
pub struct Evaluator {
    follower: Arc<Mutex<Follower>>,
    pub plan: Arc<Plan>,

    /// Counts the times that a snapshot was outside the grid, so that a reader planned another.
    pub regrids: Arc<AtomicU64>,
}

impl Evaluator {
    /// Its figures are those that `engine` would give.
    pub fn like(engine: &Engine) -> Self {
        Self { follower: Arc::default(), regrids: Arc::default(), plan: engine.plan().clone() }
    }

    fn with_engine<T>(&self, positions: &Positions, read: impl FnOnce(&Engine) -> T) -> T {
        let mut follower = self.follower.lock();
        let earlier = follower.regrids();
        let found = read(follower.evaluate(positions, &self.plan));
        self.regrids.fetch_add(follower.regrids() - earlier, Ordering::Relaxed);
        found
    }

    pub fn risk_of(&self, positions: &Positions) -> Arc<Risk> {
        self.with_engine(positions, |engine| engine.risk().clone())
    }
}

#[derive(Debug)]
pub struct Evaluated {
    pub risk: Arc<Risk>,
    /// The obligors whose names are large in it. A report on a file lists them only if a limit needs them.
    pub large: Vec<u32>,
    pub largest: LargestCustomers,
}

/// Reading it can take milliseconds, and longer if the book needs a new grid. A worker of the thread pool must not be the first to.
#[derive(Debug, Clone)]
pub struct LiveRisk(Arc<LazyLock<Evaluated, Box<dyn FnOnce() -> Evaluated + Send>>>);

impl LiveRisk {
    /// With `rules` it also finds the customers that are large enough to matter to them.
    pub fn of(book: Arc<BookView>, evaluator: Evaluator, rules: Option<Arc<Rules>>) -> Self {
        let evaluate = move || {
            evaluator.with_engine(&book.positions, |engine| Evaluated {
                risk: engine.risk().clone(),
                large: engine.large_obligors().collect(),
                largest: rules
                    .map(|rules| LargestCustomers::find(LimitList { rules: &rules, book: &book }, engine))
                    .unwrap_or_default(),
            })
        };
        Self(Arc::new(LazyLock::new(Box::new(evaluate))))
    }

    pub fn known(risk: Risk, large: Vec<u32>) -> Self {
        let evaluated = Evaluated { risk: Arc::new(risk), large, largest: LargestCustomers::default() };
        Self(Arc::new(LazyLock::new(Box::new(move || evaluated))))
    }

    pub fn evaluated(&self) -> &Evaluated {
        &self.0
    }
}

impl Deref for LiveRisk {
    type Target = Risk;

    fn deref(&self) -> &Risk {
        &self.0.risk
    }
}
