//! Signs that a tape whose every row is valid does not mean what was read.

use indexmap::IndexSet;

use crate::field::{ColumnKind, Field};
use crate::headers::{RANK_EAD, fit};
use crate::layout::{TapeLayout, plain};
use crate::settings::TapeSettings;
use crate::units::Unit;
use crate::words::Words;

const MAX_MARKS: usize = 8;

/// The currencies that amounts are marked with, in rows that name none.
#[derive(Debug, Default)]
pub struct CurrencyMarks {
    marks: IndexSet<String>,
}

impl CurrencyMarks {
    pub fn note(&mut self, cell: &str) {
        if cell.is_ascii() && !cell.bytes().any(|byte| byte == b'$' || byte.is_ascii_uppercase()) {
            return;
        }
        let code = cell.split(|c: char| !c.is_ascii_uppercase()).find(|word| word.len() == 3);
        let signs = [('€', "EUR"), ('£', "GBP"), ('₹', "INR"), ('¥', "JPY"), ('$', "USD")];
        let sign = || signs.into_iter().find(|(sign, _)| cell.contains(*sign)).map(|(_, code)| code);
        if let Some(mark) =
            code.or_else(sign).filter(|mark| !self.marks.contains(*mark) && self.marks.len() < MAX_MARKS)
        {
            self.marks.insert(mark.into());
        }
    }

    /// A warning, or else why the tape cannot be used. `base` is the book's currency.
    pub fn judge(&self, base: Option<&str>) -> Result<Option<String>, String> {
        match (self.marks.iter().collect::<Vec<_>>().as_slice(), base) {
            (marks @ [_, _, ..], _) => Err(format!(
                "amounts are marked with several currencies, {marks:?}; give the tape a `currency` column, and the config an [fx]"
            )),
            ([mark], Some(base)) if !mark.eq_ignore_ascii_case(base) => Ok(Some(format!(
                "amounts look like {mark}, but count as {base}; set book.defaults.currency to say which they are"
            ))),
            _ => Ok(None),
        }
    }
}

/// Whether a minus sign may be how the tape shows money owed. `sum` is that of all its balances.
pub fn are_mostly_negative(negative: u64, all: u64, sum: f64) -> bool {
    sum < 0.0 && 2 * negative > all
}

/// Where the headers or the titles say something that the config does not.
pub fn layout_doubts(
    layout: &TapeLayout,
    settings: &TapeSettings,
    has_values: impl Fn(usize) -> bool,
) -> Vec<String> {
    let headers: Vec<Words> = layout.header.cells.iter().map(Words::of).collect();
    let unread = Field::ALL
        .into_iter()
        .filter_map(|field| unread_column(layout, &headers, settings, field, &has_values));
    let units = layout
        .places
        .iter()
        .filter_map(|(field, column)| unheeded_unit(layout, &headers[column], settings, field));
    unread.chain(units).chain(undrawn_beside_ead(layout, &headers, settings)).collect()
}

/// A column that looks like a field which has none, and that the config does not know.
fn unread_column(
    layout: &TapeLayout,
    headers: &[Words],
    settings: &TapeSettings,
    field: Field,
    has_values: impl Fn(usize) -> bool,
) -> Option<String> {
    let places = &layout.places;
    let is_idle = match field {
        Field::Recovery => places.has(Field::Lgd),
        Field::Lgd => places.has(Field::Recovery),
        Field::Undrawn => places.has(Field::Limit),
        Field::OtherStatus => !places.has(Field::Status),
        // These make a difference only beside others.
        Field::Limit | Field::Start => true,
        Field::Product | Field::Seniority => places.has(Field::Lgd) || places.has(Field::Recovery),
        Field::CollateralType => !places.has(Field::Collateral),
        _ => field.depends_on().is_some_and(|other| !places.has(other)),
    };
    if is_idle || places.has(field) {
        return None;
    }
    let is_known = |header: &str| {
        settings.unread.keys().chain(settings.only_rows.keys()).any(|known| plain(known) == plain(header))
    };
    let looks_like_it = |column: &usize| {
        !places.is_read(*column)
            && fit(&headers[*column], field)
                .is_some_and(|fit| !fit.is_loose && (field != Field::DaysPastDue || fit.rank == 0))
            && !is_known(&layout.header.cells[*column])
            && has_values(*column)
    };
    let header = layout.header.cells[(0..headers.len()).find(looks_like_it)?].trim();
    Some(format!(
        "the column {header:?} is not read; if it is the {field}, set book.columns.{field} = {header:?}, or else list it in [book.unread]"
    ))
}

fn unheeded_unit(
    layout: &TapeLayout,
    header: &Words,
    settings: &TapeSettings,
    field: Field,
) -> Option<String> {
    let (stated, by) = match header.unit(field.kind()) {
        // A config that gives this column a unit has seen its header. A title can change from one tape to the next.
        Some(unit) if field.is_number() && settings.unit(field).is_none() => (unit, "its header"),
        None if field.kind() == ColumnKind::Amount && settings.amount_scale.is_none() => {
            (layout.header.titles.iter().find_map(|title| Words::of(title).unit_of_title())?, "the title")
        }
        None if field.kind() == ColumnKind::Fraction && settings.unit(field).is_none() => (
            layout.header.titles.iter().find_map(|title| Words::of(title).unit_of_title_for(field.name()))?,
            "the title",
        ),
        _ => return None,
    };
    let read_as = settings.unit(field).unwrap_or(Unit::of_kind(field.kind())[0]);
    (stated != read_as).then(|| {
        format!(
            "`{field}` is read as {}, but {by} says {1}; if that is right, set book.units.{field} = {1:?}",
            read_as.name(),
            stated.name()
        )
    })
}

fn undrawn_beside_ead(layout: &TapeLayout, headers: &[Words], settings: &TapeSettings) -> Option<String> {
    let is_ead = fit(&headers[layout.places.of(Field::Exposure)?], Field::Exposure)?.rank == RANK_EAD;
    (is_ead && layout.places.has(Field::Undrawn) && !settings.only_listed_columns).then(|| {
        "the undrawn amount is added to an EAD, which usually has it in already; if so, take `undrawn` out of [book.columns] and set book.only_listed_columns = true".into()
    })
}
