//! The live book's loans, from a running daemon or from a stopped one's store.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::{Context, bail};
use jiff::Timestamp;
use serde::Deserialize;
use tailwatch_monitor::book::{Book, LoanPage, LoanStatement};
use tailwatch_monitor::machine::RateBasis;
use tailwatch_store::{StoreSettings, read_book};

use super::args::LoadArgs;
use crate::config::Config;
use crate::secret::Secret;
use crate::web_client::{Reply, WebClient, url_fault};

const PAGE: usize = 2000;
const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: u64 = 64 << 20;

pub struct LiveBook {
    /// Where it is from, in words.
    pub source: String,
    pub exchange_rates: BTreeMap<String, RateBasis>,
    /// The daemon's.
    pub flags: Vec<String>,
    pub complete_as_of: Option<Timestamp>,
    loans: Loans,
}

enum Loans {
    Served { client: WebClient, first: LoanPage },
    Stored(Box<Book>),
}

/// What `GET /v1/loans` answers.
#[derive(Deserialize)]
struct ServedPage {
    #[serde(flatten)]
    page: LoanPage,
    exchange_rates: BTreeMap<String, RateBasis>,
    flags: Vec<String>,
}

fn served_page(client: &WebClient, from: usize) -> anyhow::Result<ServedPage> {
    let url = &client.base_url;
    let Reply { status, body } = client
        .get(&format!("/v1/loans?from={from}&limit={PAGE}"), MAX_REPLY_BYTES)
        .with_context(|| format!("the daemon at {url} does not answer"))?;
    match status {
        200 => serde_json::from_slice(&body).with_context(|| format!("{url} is no tailwatch daemon")),
        401 | 403 => {
            bail!("the daemon at {url} refuses the request; give a file with a read token as --token")
        }
        _ => bail!("the daemon at {url} answers with HTTP status {status}"),
    }
}

/// The daemon that this config starts on this machine.
fn own_url(config: &Config) -> String {
    let mut address = config.http.listen;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    format!("{}://{address}", if config.http.tls.is_some() { "https" } else { "http" })
}

impl LiveBook {
    pub fn open(config: &Config, args: &LoadArgs, now: Timestamp) -> anyhow::Result<Self> {
        if let Some(path) = &args.store {
            return Self::stored(config, &StoreSettings { path: path.clone(), ..config.store.clone() }, now);
        }
        if let Some(fault) = args.url.as_deref().and_then(url_fault) {
            bail!("--url {fault}");
        }
        let token = args
            .token
            .as_deref()
            .map(Secret::in_file)
            .or_else(|| Some(config.http.tokens.first()?.token.clone()));
        let authorization = token
            .map(|token| token.resolve(&["the token"]))
            .transpose()?
            .map(|token| format!("Bearer {token}"));
        let url = args.url.clone().unwrap_or_else(|| own_url(config));
        let client = WebClient::new(&url, None, authorization, TIMEOUT)?;
        let is_absent = |error: &anyhow::Error| matches!(error.downcast_ref(), Some(ureq::Error::Io(cause)) if cause.kind() == ErrorKind::ConnectionRefused);
        match served_page(&client, 0) {
            Ok(ServedPage { page, exchange_rates, flags }) => Ok(Self {
                source: format!("the daemon at {url}"),
                exchange_rates,
                flags,
                complete_as_of: page.complete_as_of,
                loans: Loans::Served { client, first: page },
            }),
            Err(error) if args.url.is_none() && is_absent(&error) => Self::stored(config, &config.store, now)
                .with_context(|| {
                    format!("no daemon runs at {url}, and its store cannot be read; give --url or --store")
                }),
            Err(error) => Err(error),
        }
    }

    fn stored(config: &Config, store: &StoreSettings, now: Timestamp) -> anyhow::Result<Self> {
        let book = read_book(store, config.setup.model.clone(), now)?;
        Ok(Self {
            source: format!("the store at {}, as its daemon left it", store.path.display()),
            exchange_rates: RateBasis::of_book(book.view()),
            flags: Vec::new(),
            complete_as_of: book.complete_as_of(),
            loans: Loans::Stored(Box::new(book)),
        })
    }

    pub fn for_each_loan(&self, mut each: impl FnMut(&LoanStatement)) -> anyhow::Result<()> {
        let mut next = Some(0);
        while let Some(from) = next {
            let page = match &self.loans {
                Loans::Served { first, .. } if from == 0 => first.clone(),
                Loans::Served { client, .. } => served_page(client, from)?.page,
                Loans::Stored(book) => book.loan_page(from, PAGE),
            };
            for loan in &page.loans {
                each(loan);
            }
            next = page.next.filter(|next| *next > from);
        }
        Ok(())
    }
}
