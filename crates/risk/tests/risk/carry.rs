//! Carried figures against an exact evaluation on the same plan.

use tailwatch_monitor::book::{Book, Fields, admit, decode};
use tailwatch_risk::transform::{AccuracyTarget, Carried, Carry, Engine, NameChange, Part, Risk};
use tailwatch_testing::streams::Stream;
use tailwatch_testing::*;

/// The largest share of its slack and error that a carried figure was off by.
#[derive(Debug, Default, Clone, Copy)]
struct Worst {
    measure: f64,
    segment: f64,
    obligor: f64,
}

fn share_used(carried: Carried, exact: f64) -> f64 {
    let off = (carried.value - exact).abs();
    if off == 0.0 { 0.0 } else { off / (carried.slack + carried.error) }
}

fn anchored_segments(carry: &mut Carry, engine: &Engine, book: &Book) -> Vec<Part> {
    let name = |obligor: u32| engine.model().credit_name(&book.view().positions[obligor as usize]);
    carry.anchored_segments(engine.large_obligors().filter_map(name))
}

/// Also returns how many of its comparisons had a slack that was trusted.
fn follow(mut stream: Stream) -> (Worst, usize) {
    let setup = setup(&stream.model);
    let model = &setup.model;
    let first = stream.loans.len();
    let mut book = book_of(&setup, stream.loans.clone());
    let mut engine = Engine::new(model.clone(), &book.view().positions);
    let mut carry = Carry::new(engine.risk().clone());
    let mut segments = anchored_segments(&mut carry, &engine, &book);
    let mut worst = Worst::default();
    let mut trusted = 0;
    let mut since_anchor = 0u32;
    for n in first..first + 400 {
        let mut event =
            decode(stamped(n, stream.next_event()).to_string().as_bytes(), &Fields::default(), NOW).unwrap();
        admit(&mut event, &model.catalog).unwrap();
        for change in book.merge(&event, 0).changes {
            let names = NameChange::between(model, &change.before.position, &change.after.position);
            engine.apply(change.obligor, &names);
            let [before, after] = carry.apply(change.obligor, &names);
            for (name, part, sign) in [(names.old, before, -1.0), (names.new, after, 1.0)] {
                if let Some(name) = name {
                    segments[usize::from(name.risk.class.segment)].add(sign, &part);
                }
            }
        }
        since_anchor += 1;
        if !since_anchor.is_power_of_two() && !since_anchor.is_multiple_of(48) {
            continue;
        }

        carry.tighten();
        let regrids = engine.regrids;
        let exact = engine.evaluate(&book.view().positions).clone();
        // Figures on another plan have errors of their own.
        if engine.regrids == regrids {
            worst.measure = worst.measure.max(share_used(carry.measure(), exact.measure().value));
        }
        if carry.spread().is_finite() && engine.regrids == regrids {
            trusted += 1;
            for (part, exact) in
                segments.iter().zip(exact.segment_contributions()).filter(|(_, exact)| *exact > 0.0)
            {
                worst.segment = worst.segment.max(share_used(carry.contribution(part), exact));
            }
            for (obligor, position) in (0..).zip(&book.view().positions) {
                if let Some(name) = model.credit_name(position) {
                    let part = carry.part_of_name(obligor, &name);
                    let used = share_used(carry.contribution(&part), exact.contribution(&name));
                    // Where the grid rings, a contribution's own error is far above the measure's.
                    let off = (carry.contribution(&part).value - exact.contribution(&name)).abs();
                    if used > worst.obligor && (used < 1.0 || off > exact.contribution_error(&name).value()) {
                        worst.obligor = used;
                    }
                }
            }
        } else if n < first + 60 || since_anchor > 4 {
            carry = Carry::new(exact);
            segments = anchored_segments(&mut carry, &engine, &book);
            since_anchor = 0;
        } else {
            break;
        }
    }
    (worst, trusted)
}

#[test]
fn the_slack_covers_what_an_exact_evaluation_gives() {
    let mut trusted = 0;
    let mut failed = Vec::new();
    for (case, stream) in Stream::some(12, 4) {
        let (worst, count) = follow(stream);
        println!("{case}: {count} trusted, {worst:.2?}");
        trusted += count;
        if worst.measure.max(worst.segment).max(worst.obligor) > 1.0 {
            failed.push(case);
        }
    }
    assert!(failed.is_empty(), "{failed:?}");
    assert!(trusted > 50, "{trusted} comparisons prove little");
}

#[test]
fn rounded_factors_give_the_figures_of_exact_ones() {
    let mut rounded = 0;
    for seed in 0..scale("TAILWATCH_CASES", 12) {
        let stream = Stream::new(seed);
        let setup = setup(&stream.model);
        let book = book_of(&setup, stream.loans);
        let compute = |accuracy| Risk::compute(setup.model.clone(), &book.view().positions, accuracy);
        let live = compute(&AccuracyTarget::LIVE);
        if !live.has_rounded_factors() {
            continue;
        }
        rounded += 1;
        let full = compute(&AccuracyTarget::FULL);
        // Each error covers the truth 95 times in 100, so twice their sum is all but certain to cover the gap.
        for (live, full) in [(live.var, full.var), (live.es, full.es)] {
            assert!(
                (live.value - full.value).abs() <= 2.0 * (live.error() + full.error()),
                "seed {seed}: {live:?} {full:?}"
            );
        }
    }
    assert!(rounded >= 3, "{rounded} books prove little");
}
