-- Two tables as a core banking system might have them. The customers are made up.

CREATE TABLE customers (
    cust_no      integer PRIMARY KEY,
    legal_name   text NOT NULL,
    nace_section char(1) NOT NULL,
    int_grade    varchar(4),
    holding      text,
    domicile     char(2) NOT NULL DEFAULT 'DE'
);

CREATE TABLE loans (
    acct_no      varchar(20) PRIMARY KEY,
    cust_no      integer NOT NULL REFERENCES customers,
    product_cd   varchar(8) NOT NULL,
    ccy          char(3) NOT NULL DEFAULT 'EUR',
    os_principal numeric(18, 2) NOT NULL,
    credit_line  numeric,
    spread_bp    numeric(6, 1),
    final_due    date,
    acct_status  varchar(4) NOT NULL DEFAULT 'ACT',
    dpd          smallint NOT NULL DEFAULT 0,
    last_change  timestamp NOT NULL DEFAULT now()
);

-- The tables' own export, for the end of the day.
CREATE VIEW loan_tape AS SELECT * FROM loans JOIN customers USING (cust_no);

INSERT INTO customers VALUES
    (1001, 'Ambervolt Power', 'D', 'BBB', 'Ambervolt Holding', 'DE'),
    (1002, 'Brackenfen Gas', 'D', 'BBB', 'Ambervolt Holding', 'NL'),
    (1003, 'Umberlow Furniture', 'C', 'BB', NULL, 'DE'),
    (1004, 'Quillmere Freight', 'H', 'A', NULL, 'US');

INSERT INTO loans (acct_no, cust_no, product_cd, ccy, os_principal, credit_line, spread_bp, final_due) VALUES
    ('L-01', 1001, 'TERM', 'EUR', 6000000.00, NULL, 120, '2031-06-30'),
    ('L-02', 1001, 'RCF', 'EUR', 2000000.50, 4000000.125, 95.5, '2029-03-31'),
    ('L-03', 1002, 'TERM', 'EUR', 5000000.00, NULL, 250, '2033-12-31'),
    ('L-04', 1003, 'MORT', 'EUR', 3500000.00, NULL, 180, '2040-01-15'),
    ('L-05', 1004, 'TERM', 'USD', 1250000.75, NULL, 60, NULL);
