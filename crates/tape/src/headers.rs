//! What loan tapes call their columns.

pub struct UsualHeaders {
    pub field: &'static str,
    /// With commas between them.
    headers: &'static str,
}

impl UsualHeaders {
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.headers.split(',')
    }
}

/// The headers that each field goes by, the likeliest first. Those of the FIRE data standard are among them.
pub const HEADERS: [UsualHeaders; 17] = [
    UsualHeaders {
        field: "loan",
        headers: "loan,loan id,loan number,loan no,facility id,facility,contract id,contract,account id,account number,account,deal id,id",
    },
    UsualHeaders {
        field: "obligor",
        headers: "obligor,obligor id,customer id,counterparty id,borrower id,client id,counterparty,borrower,customer,client,obligor name,customer name,borrower name,name",
    },
    UsualHeaders {
        field: "exposure",
        headers: "exposure,ead,exposure at default,balance,outstanding,outstanding balance,current balance,outstanding amount,drawn,drawn amount,principal,amount,loan amount",
    },
    UsualHeaders { field: "lgd", headers: "lgd,lgd irb,loss given default,lgd %" },
    UsualHeaders { field: "segment", headers: "segment,sector,industry,asset class,portfolio,region" },
    UsualHeaders {
        field: "rating",
        headers: "rating,credit rating,internal rating,risk rating,grade,risk grade,snp lt,moodys lt,fitch lt",
    },
    UsualHeaders { field: "pd", headers: "pd,pd irb,probability of default,pd %" },
    UsualHeaders {
        field: "group",
        headers: "group,group id,risk group id,ultimate parent id,parent id,parent",
    },
    UsualHeaders { field: "country", headers: "country,risk country code,country code,country of risk" },
    UsualHeaders { field: "multinational", headers: "multinational" },
    UsualHeaders { field: "lgd_sd", headers: "lgd sd" },
    UsualHeaders { field: "undrawn", headers: "undrawn,undrawn amount,unused" },
    UsualHeaders { field: "ccf", headers: "ccf,credit conversion factor" },
    UsualHeaders { field: "currency", headers: "currency,currency code,ccy" },
    UsualHeaders { field: "maturity", headers: "maturity,maturity date,end date" },
    UsualHeaders { field: "margin", headers: "margin,spread" },
    UsualHeaders { field: "desk", headers: "desk,business unit" },
];
