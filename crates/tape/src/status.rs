//! Whether a row's loan is performing, in default or gone.

use serde::{Deserialize, Serialize};

use crate::cells::{self, Decimal};
use crate::words::split_words;

/// Basel counts a loan as in default when it is past due by more than this.
pub const DEFAULT_AFTER_DAYS: u32 = 90;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LoanStatus {
    Performing,
    Defaulted,
    Closed,
}

/// Statuses without their spaces.
const PERFORMING: &str = "current performing active open live normal standard regular good ok ingraceperiod grace issued \
    disbursed disbursing repaying fullydisbursed disbursingrepaying effective actual committed revolving cancellable \
    watch watchlist specialmention underperforming uptodate nondefault nodefault notdefaulted nondefaulted cured \
    finalpaymentinprogress aktiv laufend lebend sain actif encours";
const DEFAULTED: &str = "default defaulted indefault chargedoff chargeoff chgoff writtenoff writeoff nonperforming npl npe npa \
    nonaccrual impaired creditimpaired foreclosure foreclosed bankrupt bankruptcy workout doubtful loss \
    ausgefallen ausfall notleidend defaut endefaut douteux contentieux";
const CLOSED: &str = "closed fullypaid paid paidoff paidinfull pif repaid fullyrepaid prepaid completed matured redeemed settled \
    cancelled canceled cancld fullycancelled terminated sold rejected declined getilgt geschlossen erledigt rembourse cloture solde";
/// These do not say whether the loan is lent yet, or how late it is.
const PROBABLY_PERFORMING: &str = "approved commit signed late delinquent arrears inarrears pastdue overdue restructured forborne forbearance frozen";

/// What a status usually means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct UsualStatus {
    pub status: LoanStatus,
    pub is_sure: bool,
}

pub fn usual_status(value: &str) -> Option<UsualStatus> {
    // As in `Does not meet the policy. Status: Fully Paid`.
    let words = split_words(value.rsplit(':').next()?);
    let days: Vec<u32> = words.iter().filter_map(|word| word.parse().ok()).collect();
    let letters = words.iter().filter(|word| word.parse::<u32>().is_err());
    let joined: String = letters.map(String::as_str).collect();
    let is_in = |list: &str| list.split_whitespace().any(|listed| listed == joined);
    let sure = |status| Some(UsualStatus { status, is_sure: true });
    let is_lateness =
        ["late", "due", "dpd", "delinquent", "arrears"].iter().any(|word| joined.contains(word));
    if let (Some(least), Some(most), true) =
        (days.first(), days.last(), is_lateness && !joined.contains("month"))
    {
        let is_open_ended = value.contains(['+', '>']);
        return if *least > DEFAULT_AFTER_DAYS || (*least == DEFAULT_AFTER_DAYS && is_open_ended) {
            sure(LoanStatus::Defaulted)
        } else {
            Some(UsualStatus {
                status: LoanStatus::Performing,
                is_sure: *most <= DEFAULT_AFTER_DAYS && !is_open_ended,
            })
        };
    }
    if is_in(PERFORMING) {
        sure(LoanStatus::Performing)
    } else if is_in(DEFAULTED) {
        sure(LoanStatus::Defaulted)
    } else if is_in(CLOSED) {
        sure(LoanStatus::Closed)
    } else if joined == "bad" {
        Some(UsualStatus { status: LoanStatus::Defaulted, is_sure: false })
    } else {
        is_in(PROBABLY_PERFORMING).then_some(UsualStatus { status: LoanStatus::Performing, is_sure: false })
    }
}

/// Whether an IFRS 9 stage, such as `3` or `stage_1_watch`, is that of a loan in default.
pub fn is_impaired_stage(cell: &str) -> Option<bool> {
    if cell.eq_ignore_ascii_case("poci") {
        return Some(true);
    }
    match cell.split(|c: char| !c.is_ascii_digit()).find(|digits| !digits.is_empty())? {
        "1" | "2" => Some(false),
        "3" => Some(true),
        _ => None,
    }
}

/// The fewest days that a loan is late, from a number or from a band such as `31-60`, `90+` or `Current`.
pub fn days_late(cell: &str) -> Option<f64> {
    // Days are whole, so `1,234` and `1.234` are both thousands.
    let mut readings =
        [Decimal::Point, Decimal::Comma].into_iter().filter_map(|mark| cells::number(cell, Some(mark)).ok());
    if let Some(days) = readings
        .clone()
        .find(|days| days.fract() == 0.0)
        .or_else(|| readings.next())
        .filter(|_| !cell.ends_with('+'))
    {
        return days.is_finite().then_some(days);
    }
    let Some(first) = cell.split(|c: char| !c.is_ascii_digit()).find(|digits| !digits.is_empty()) else {
        return usual_status(cell)
            .filter(|usual| usual.is_sure && usual.status == LoanStatus::Performing)
            .map(|_| 0.0);
    };
    let least = if cell.contains('<') { 0.0 } else { first.parse::<f64>().ok()? };
    let is_open_ended =
        cell.contains(['+', '>']) || split_words(cell).iter().any(|word| word == "over" || word == "more");
    Some(least + f64::from(is_open_ended))
}

/// A column that marks defaults has yes or no, or the day of the default.
pub fn is_marked_defaulted(cell: &str) -> Option<bool> {
    let is_date = || cells::possible_dates(cell).any(|date| (1901..2999).contains(&date.year()));
    cells::flag(cell).or_else(|| is_date().then_some(true))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_is_read_whole_and_lateness_by_its_days() {
        use LoanStatus::*;
        for (value, meaning) in [
            ("Non-Performing", Some((Defaulted, true))),
            ("Not defaulted", Some((Performing, true))),
            ("P I F", Some((Closed, true))),
            ("Late (16-30 days)", Some((Performing, true))),
            ("Late (31-120 days)", Some((Performing, false))),
            ("90+ DPD", Some((Defaulted, true))),
            ("Partly paid", None),
        ] {
            assert_eq!(usual_status(value).map(|usual| (usual.status, usual.is_sure)), meaning, "{value}");
        }
    }
}
