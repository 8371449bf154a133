//! The fair rate of an amortising loan, after Wehrspohn (2002), *Credit Risk Evaluation*, theorem 1.
//!
//! It is the `r` at which expected revenues equal expected costs:
//!
//! ```text
//! Σ_i v_i·[S_i·(r·c_i + a_i) + S_{i−1}·p_i·R·c_i·(1 + r)]  =  Σ_i a_i·[v_i + Σ_{j≤i} v_j·(f_i + q·e·S_{j−1})]
//! ```
//!
//! In year `i`, `c` is the balance, `a` the repayment, `p` the PD, `S` the survival, `f` the funding rate for that
//! term and `v` its discount factor. `R` is the recovery, `q` the equity share and `e` its excess return.

/// A loan, year by year.
#[derive(Debug, Clone)]
pub struct Schedule {
    pub repayments: Vec<f64>,
    /// Given survival so far.
    pub pds: Vec<f64>,
    /// The funding rate for each term, which also discounts.
    pub rates: Vec<f64>,
    pub recoveries: Vec<f64>,
    pub equity_share: f64,
    pub excess_return: f64,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct LifetimeCosts {
    /// Over all years.
    pub expected_loss: f64,
    /// The present cost of the equity that follows the surviving balance.
    pub capital_cost: f64,
}

impl Schedule {
    pub fn lifetime(&self) -> LifetimeCosts {
        let mut balance = self.repayments.iter().sum::<f64>();
        let mut survival = 1.0;
        let mut sums = LifetimeCosts::default();
        for ((((repayment, pd), rate), recovery), year) in
            self.repayments.iter().zip(&self.pds).zip(&self.rates).zip(&self.recoveries).zip(1..)
        {
            sums.expected_loss += survival * balance * pd * (1.0 - recovery);
            sums.capital_cost +=
                survival * balance * self.equity_share * self.excess_return * (1.0 + rate).powi(-year);
            balance -= repayment;
            survival *= 1.0 - pd;
        }
        sums
    }

    /// Nothing if the loan can pay no interest.
    pub fn fair_rate(&self) -> Option<f64> {
        let mut balance = self.repayments.iter().sum::<f64>();
        let mut survival = 1.0;
        let mut per_rate = 0.0;
        let mut shortfall = 0.0;
        let mut annuity = 0.0;
        let mut equity_annuity = 0.0;
        for ((((repayment, pd), rate), recovery), year) in
            self.repayments.iter().zip(&self.pds).zip(&self.rates).zip(&self.recoveries).zip(1..)
        {
            let discount = (1.0 + rate).powi(-year);
            let recovered = survival * pd * recovery * balance;
            annuity += discount;
            equity_annuity += discount * survival;
            survival *= 1.0 - pd;
            per_rate += discount * (survival * balance + recovered);
            let cost = repayment
                * (discount + rate * annuity + self.equity_share * self.excess_return * equity_annuity);
            shortfall += cost - discount * (survival * repayment + recovered);
            balance -= repayment;
        }
        (per_rate > 0.0).then(|| shortfall / per_rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_all_seventeen_rates_of_wehrspohns_table_8() {
        let percent = |pds: [f64; 5], recovery, equity_share| {
            let rates = vec![0.04, 0.045, 0.05, 0.052, 0.055];
            let schedule = Schedule {
                repayments: vec![200.0; 5],
                pds: pds.into(),
                rates,
                recoveries: vec![recovery; 5],
                equity_share,
                excess_return: 0.07,
            };
            (schedule.fair_rate().unwrap() * 1e4).round() / 100.0
        };
        assert_eq!(percent([0.0; 5], 0.0, 0.0), 5.07);
        let table = [
            (0.03, [5.40, 5.81, 6.21, 6.62]),
            (0.05, [5.54, 5.95, 6.35, 6.77]),
            (0.08, [5.75, 6.16, 6.57, 6.98]),
            (0.11, [5.96, 6.37, 6.78, 7.19]),
        ];
        for (equity_share, printed) in table {
            let pds = [0.01, 0.015, 0.012, 0.018, 0.01];
            assert_eq!([0.9, 0.6, 0.3, 0.0].map(|recovery| percent(pds, recovery, equity_share)), printed);
        }
    }
}
