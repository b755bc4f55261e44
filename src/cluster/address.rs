//! Where the scheduler is, and where a role may listen.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use crate::error::{Result, bail, fault};

#[derive(Clone, Debug, PartialEq)]
pub struct SchedulerUrl {
    /// An IPv6 address keeps its brackets.
    pub host: String,
    pub port: u16,
}

impl SchedulerUrl {
    /// Reads `http://HOST:PORT`. Ballista's own `df://` will do too, and so will no scheme.
    pub fn parse(text: &str) -> Result<Self> {
        let rest = text.strip_prefix("http://").or(text.strip_prefix("df://")).unwrap_or(text);
        let parts = rest.trim_end_matches('/').rsplit_once(':').filter(|(host, _)| is_host(host));
        // The text is not repeated, since a wrong URL may hold a password.
        let url = parts.and_then(|(host, port)| Some(Self { host: host.to_owned(), port: port.parse().ok()? }));
        url.ok_or_else(|| {
            fault!(Usage, "--scheduler must be http://HOST:PORT; the cluster has no TLS and no passwords")
        })
    }
}

impl fmt::Display for SchedulerUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "http://{}:{}", self.host, self.port)
    }
}

fn is_host(text: &str) -> bool {
    match text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)),
    }
}

/// An address as the host of a URL.
pub fn host_of(address: IpAddr) -> String {
    if address.is_ipv6() { format!("[{address}]") } else { address.to_string() }
}

/// The address that `--bind` names. Only loopback is taken without the user's consent.
pub fn to_bind(text: &str, allow_network: bool) -> Result<SocketAddr> {
    let found = text.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    let Some(address) = found else { bail!(Usage, "--bind {text} is not HOST:PORT with a known host") };
    if !address.ip().is_loopback() && !allow_network {
        bail!(
            Usage,
            "--bind {text} is not a loopback address. The cluster has no authentication: whoever reaches the port can \
             read and write files as the executors' user. Keep the ports private and add \
             --allow-unauthenticated-network"
        );
    }
    Ok(address)
}

/// The host at which the others reach a role that listens on `address`.
pub fn to_advertise(address: IpAddr, given: Option<&str>) -> Result<String> {
    match given {
        Some(host) if is_host(host) => Ok(host.to_owned()),
        Some(host) => bail!(Usage, "--advertise {host} is not a host name or an address; give it without a port"),
        None if address.is_unspecified() => {
            bail!(
                Usage,
                "{address} does not tell the others where to connect; bind one address, or add --advertise HOST"
            )
        }
        None => Ok(host_of(address)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_has_a_host_a_port_and_nothing_else() {
        for text in ["http://[::1]:7/", "df://[::1]:7", "[::1]:7"] {
            assert_eq!(SchedulerUrl::parse(text).unwrap().to_string(), "http://[::1]:7");
        }
        for text in ["https://head:7", "http://head", "http://me:secret@head:7", "http://head:7/jobs", ":7"] {
            assert!(!SchedulerUrl::parse(text).unwrap_err().to_string().contains("secret"));
        }
    }

    #[test]
    fn only_loopback_needs_no_consent() {
        assert!(to_bind("127.0.0.1:7", false).is_ok() && to_bind("[::1]:7", false).is_ok());
        assert!(to_bind("0.0.0.0:7", false).is_err() && to_bind("[::]:7", false).is_err());
        assert!(to_bind("0.0.0.0:7", true).is_ok());
    }
}
