//! What time does to the book: the turn of the day, and forgetting.

use jiff::SignedDuration;
use serde_json::json;
use tailwatch_monitor::book::Book;
use tailwatch_monitor::limits::State;
use tailwatch_testing::*;

const DAY: i64 = 86_400;

fn derived_anew(world: &World) -> Book {
    let model = world.monitor.book().view().model.clone();
    let mut book = Book::of_facts(world.monitor.book().facts(), model.clone(), world.now);
    book.derive(model, world.now);
    book
}

fn assert_as_derived_anew(world: &World) {
    let anew = derived_anew(world);
    let [own, other] = [world.monitor.book().view(), anew.view()];
    assert!((0..own.positions.len() as u32).all(|obligor| own.holding(obligor) == other.holding(obligor)));
    assert_eq!(own.performing_customers(), other.performing_customers());
}

#[test]
fn the_day_turns_a_part_at_a_time_while_events_go_on() {
    let dated = |loan| merged(loan, json!({"maturity": "2029-06-30", "desk": "north"}));
    let (mut world, _) = World::with_book(MODEL, granular(2500).into_iter().map(dated).collect());
    let years =
        |world: &World, obligor: usize| world.monitor.book().view().positions[obligor].amounts.years();
    let before = years(&world, 0);
    world.wait(DAY);
    assert_near(before - years(&world, 0), 1.0 / 365.25, 1e-6);
    assert_near(years(&world, 2499), before, 1e-12);

    // A quote takes out just what the book has of a loan, whichever day that is valued on.
    for loan in ["G0", "G2499"] {
        let closing = json!({"type": "loan_closed", "loan": loan});
        let quoted = world.quote_without_headroom(closing.clone()).unwrap().exposure;
        let exposure = world.report().portfolio.exposure;
        world.send([closing]);
        assert_near(world.report().portfolio.exposure - exposure, quoted, 1e-9);
    }
    world.send([drawn("G1", 7.0), drawn("G2498", 7.0), dated(loan("new", "N5", 9.0))]);
    while world.monitor.tick(world.now).is_some() {}
    assert_as_derived_anew(&world);
}

fn forget(world: &mut World, days: i64) {
    let mut sweep = world.monitor.book().begin_forgetting(world.now.as_second() - days * DAY);
    while world.monitor.forget_some(&mut sweep, 3, world.now) {}
    assert_as_derived_anew(world);
}

fn known(world: &World) -> Vec<&'static str> {
    let book = world.monitor.book().view();
    ["GONE", "LENT", "RATED", "NAMED", "NEW"].into_iter().filter(|id| book.obligor(id).is_some()).collect()
}

#[test]
fn an_obligor_without_loans_is_forgotten_in_time_and_its_number_serves_another() {
    let named = limit("floor", "obligor", "exposure", "min = 5\nkey = \"NAMED\"");
    let mut world = World::new(&format!("{MODEL}{SINGLE_NAME}{named}"));
    let closed = |loan| json!({"type": "loan_closed", "loan": loan});
    let rated = |obligor, rating| json!({"type": "rating_migrated", "obligor": obligor, "rating": rating});
    world.send([
        loan("1", "GONE", 10.0),
        loan("2", "LENT", 10.0),
        loan("3", "NAMED", 10.0),
        rated("RATED", "A"),
    ]);
    world.wait(20 * DAY);
    world.send([rated("GONE", "D"), closed("1"), closed("3")]);
    world.wait(20 * DAY);
    world.send([rated("RATED", "B")]);
    forget(&mut world, 30);
    assert_eq!(known(&world), ["GONE", "LENT", "RATED", "NAMED"]);

    world.wait(20 * DAY);
    let old_view = world.view();
    let number = world.monitor.book().view().obligor("GONE").unwrap();
    forget(&mut world, 30);
    assert_eq!(known(&world), ["LENT", "RATED", "NAMED"]);
    assert_eq!(old_view.snapshot.book.obligors.name(number), "GONE");

    world.now += SignedDuration::from_hours(2);
    forget(&mut world, 30);
    let alerts = world.send([loan("4", "NEW", 1500.0)]);
    assert_eq!((alerts[0].key.as_str(), alerts[0].state), ("NEW", State::Breach));
    assert_eq!(world.monitor.book().view().obligor("NEW"), Some(number));
    assert_eq!(world.report().portfolio.defaulted_exposure, 0.0);
    assert_as_derived_anew(&world);
}

#[test]
fn retail_loans_that_come_and_go_leave_the_book_no_larger() {
    let mut world = World::new(&MODEL.replace("0.1 }", "0.1, by_facility = true }"));
    let retail =
        |id: String, customer: String| merged(loan(&id, &customer, 10.0), json!({"segment": "retail"}));
    world.send([
        retail("kept".into(), "C".into()),
        json!({"type": "rating_migrated", "obligor": "C", "rating": "B"}),
    ]);
    let mut sizes = Vec::new();
    for round in 0..12 {
        let customer = |n: usize| if n == 0 { "C".into() } else { format!("C{round}-{}", n / 2) };
        world.send((0..6).map(|n| retail(format!("{round}-{n}"), customer(n))));
        world.send((0..6).map(|n| json!({"type": "loan_closed", "loan": format!("{round}-{n}")})));
        world.wait(2 * DAY);
        forget(&mut world, 1);
        sizes.push(world.monitor.book().entries());
    }
    assert_eq!(sizes[5], sizes[11]);
    // The downgrade of all its loans still holds for the one that is left.
    assert_near(world.report().portfolio.figures.expected_loss, 10.0 * 0.5 * 0.05, 1e-9);
}

#[test]
fn what_a_contagion_link_or_a_held_event_needs_is_not_forgotten() {
    let linked = format!("{MODEL}[[contagion]]\nfrom = \"RATED\"\nto = \"LENT\"\nprobability = 0.5\n");
    let mut world = World::new(&linked);
    let rated = |obligor| json!({"type": "rating_migrated", "obligor": obligor, "rating": "B"});
    let in_yen = |loan| merged(loan, json!({"currency": "JPY", "rating": null}));
    world.send([
        rated("RATED"),
        rated("NEW"),
        in_yen(loan("1", "NEW", 1000.0)),
        in_yen(loan("2", "GONE", 5000.0)),
    ]);
    world.send([json!({"type": "loan_closed", "loan": "2"})]);
    world.wait(100 * DAY);
    forget(&mut world, 30);
    world.monitor.reload(setup(&format!("{linked}{}", random::FX)), world.now).unwrap();
    let portfolio = world.report().portfolio;
    assert_eq!((portfolio.exposure, portfolio.pending_exposure), (6.0, 0.0));

    world.wait(100 * DAY);
    forget(&mut world, 30);
    assert_eq!(known(&world), ["RATED", "NEW"]);
}
