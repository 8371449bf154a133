//! `[http]`, and who may call what.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use axum::http::{HeaderMap, StatusCode, header};
use serde::Deserialize;
use subtle::ConstantTimeEq;
use tailwatch_risk::setting::{SettingError, require};

use super::call::Problem;
use crate::secret::Secret;

const MIN_TOKEN_BYTES: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Health and readiness need no token.
    #[serde(skip)]
    Anyone,
    Read,
    Write,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TokenSettings {
    /// Who holds it, for the audit trail.
    pub name: String,
    pub role: Role,
    pub token: Secret,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    /// PEM files: the chain, and its key.
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpSettings {
    #[serde(deserialize_with = "address")]
    pub listen: SocketAddr,
    pub tokens: Vec<TokenSettings>,
    pub tls: Option<TlsSettings>,
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9470).into(), tokens: Vec::new(), tls: None }
    }
}

impl HttpSettings {
    /// Adds the token in a file, under the file's name.
    pub fn add_token(&mut self, role: Role, file: &Path) {
        let name = file.file_name().unwrap_or_default().to_string_lossy().into();
        self.tokens.push(TokenSettings { name, role, token: Secret::in_file(file) });
    }
}

fn address<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(deserializer)?.replacen("localhost:", "127.0.0.1:", 1);
    text.parse()
        .map_err(|_| serde::de::Error::custom("expected an IP address and a port, such as 127.0.0.1:9470"))
}

struct Caller {
    name: String,
    role: Role,
    token: String,
}

pub struct Gate {
    tokens: Vec<Caller>,
}

impl Gate {
    pub fn new(settings: &HttpSettings) -> Result<Self, SettingError> {
        let message = format!("{} is not loopback, so http.tokens must list who may call", settings.listen);
        require(
            settings.listen.ip().is_loopback() || !settings.tokens.is_empty(),
            &["http", "listen"],
            message,
        )?;
        let mut tokens: Vec<Caller> = Vec::new();
        for given in &settings.tokens {
            let path = ["http", "tokens", &given.name];
            let token = given.token.resolve(&path)?;
            require(
                token.len() >= MIN_TOKEN_BYTES,
                &path,
                format!("a token has at least {MIN_TOKEN_BYTES} characters"),
            )?;
            require(
                tokens.iter().all(|other| other.token != token),
                &path,
                "an earlier entry has the same token",
            )?;
            tokens.push(Caller { name: given.name.clone(), role: given.role, token });
        }
        Ok(Self { tokens })
    }

    /// Lets a request in, and gives its token's name if it has one.
    pub fn admit(
        &self,
        needed: Role,
        headers: &HeaderMap,
        authority: Option<&str>,
    ) -> Result<Option<String>, Problem> {
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let host = text("host").or(authority);
        if needed == Role::Write {
            let foreign_origin =
                text("origin").is_some_and(|origin| origin.split_once("://").map(|(_, host)| host) != host);
            // A browser's own word is trusted first, because a proxy may have rewritten the host.
            if text("sec-fetch-site").map_or(foreign_origin, |site| site != "same-origin") {
                return Err(Problem::new(
                    StatusCode::FORBIDDEN,
                    "cross_site",
                    "another site's page may not change anything here",
                ));
            }
        }
        if needed == Role::Anyone {
            return Ok(None);
        }
        if self.tokens.is_empty() {
            // Otherwise a site could point its own name at 127.0.0.1, and be of the same origin.
            return if host.is_none_or(is_loopback) {
                Ok(None)
            } else {
                Err(Problem::new(
                    StatusCode::FORBIDDEN,
                    "foreign_host",
                    "without http.tokens, only localhost is served",
                ))
            };
        }
        let given = text(header::AUTHORIZATION.as_str())
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        match self.tokens.iter().find(|known| {
            given.is_some_and(|(_, token)| token.trim().as_bytes().ct_eq(known.token.as_bytes()).into())
        }) {
            Some(caller) if caller.role >= needed => Ok(Some(caller.name.clone())),
            Some(_) => Err(Problem::new(
                StatusCode::FORBIDDEN,
                "forbidden",
                "this route needs a token with the write role",
            )),
            None => Err(Problem::new(
                StatusCode::UNAUTHORIZED,
                "unauthorized",
                "send `Authorization: Bearer` with a token from http.tokens",
            )),
        }
    }
}

fn is_loopback(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}
