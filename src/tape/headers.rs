//! What loan tapes call their columns.

/// The headers that each field goes by, the likeliest first. Those of the FIRE data standard are among them.
pub const HEADERS: [(&str, &str); 17] = [
    (
        "loan",
        "loan,loan id,loan number,loan no,facility id,facility,contract id,contract,account id,account number,account,deal id,id",
    ),
    (
        "obligor",
        "obligor,obligor id,customer id,counterparty id,borrower id,client id,counterparty,borrower,customer,client,obligor name,customer name,borrower name,name",
    ),
    (
        "exposure",
        "exposure,ead,exposure at default,balance,outstanding,outstanding balance,current balance,outstanding amount,drawn,drawn amount,principal,amount,loan amount",
    ),
    ("lgd", "lgd,lgd irb,loss given default,lgd %"),
    ("segment", "segment,sector,industry,asset class,portfolio,region"),
    ("rating", "rating,credit rating,internal rating,risk rating,grade,risk grade,snp lt,moodys lt,fitch lt"),
    ("pd", "pd,pd irb,probability of default,pd %"),
    ("group", "group,group id,risk group id,ultimate parent id,parent id,parent"),
    ("country", "country,risk country code,country code,country of risk"),
    ("multinational", "multinational"),
    ("lgd_sd", "lgd sd"),
    ("undrawn", "undrawn,undrawn amount,unused"),
    ("ccf", "ccf,credit conversion factor"),
    ("currency", "currency,currency code,ccy"),
    ("maturity", "maturity,maturity date,end date"),
    ("margin", "margin,spread"),
    ("desk", "desk,business unit"),
];
