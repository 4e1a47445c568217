//! A host and a port as the user has given them, and the addresses that they stand for.

use std::net::{IpAddr, SocketAddr};
use std::{fmt, io};

/// DNS allows no longer name.
const MAX_NAME_LENGTH: usize = 253;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Endpoint {
    Address(SocketAddr),
    Name { host: String, port: u16 },
}

/// Reads an address, whose port may be left out.
pub fn parse_address(text: &str, default_port: u16) -> Option<SocketAddr> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    text.parse().or_else(|_| bare.parse().map(|ip: IpAddr| SocketAddr::new(ip, default_port))).ok()
}

impl Endpoint {
    pub(crate) fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Address(address) => Some(*address),
            Self::Name { .. } => None,
        }
    }

    /// Reads a name or an address, which `:PORT` may follow. Nothing is looked up. For text that is
    /// neither, the error is `cure`.
    pub(crate) fn parse(
        text: &str,
        default_port: u16,
        cure: &'static str,
    ) -> Result<Self, &'static str> {
        let endpoint = parse_address(text, default_port)
            .map(Self::Address)
            .or_else(|| Self::parse_name(text, default_port));
        match endpoint {
            Some(Self::Name { port: 0, .. }) => Err("the port must be from 1 to 65535"),
            Some(Self::Address(address)) if address.port() == 0 => {
                Err("the port must be from 1 to 65535")
            }
            Some(endpoint) => Ok(endpoint),
            None => Err(cure),
        }
    }

    fn parse_name(text: &str, default_port: u16) -> Option<Self> {
        let (host, port) = match text.split_once(':') {
            Some((host, port)) => (host, port.parse().ok()?),
            None => (text, default_port),
        };
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let mut labels = host.strip_suffix('.').unwrap_or(host).split('.');
        // The C library would read a mistyped address, such as 239.1.1, as some other one.
        let is_number = |label: &str| {
            label.bytes().all(|byte| byte.is_ascii_digit()) || label.starts_with("0x")
        };
        let is_name = host.len() <= MAX_NAME_LENGTH
            && labels.clone().all(is_label)
            && !labels.next_back().is_some_and(is_number);
        is_name.then(|| Self::Name { host: host.into(), port })
    }

    /// Returns at least one address. Those of IPv4 come first, as `0.0.0.0` is what the other end usually listens at.
    pub(crate) async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let mut addresses: Vec<SocketAddr> = match self {
            Self::Address(address) => vec![*address],
            Self::Name { host, port } => {
                tokio::net::lookup_host((host.as_str(), *port)).await?.collect()
            }
        };
        addresses.sort_by_key(SocketAddr::is_ipv6);
        if addresses.is_empty() {
            Err(io::Error::other("it has no address"))
        } else {
            Ok(addresses)
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name { host, port } => write!(f, "{host}:{port}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_addresses_get_the_default_port_and_mistyped_addresses_are_no_names() {
        let parse = |text| Endpoint::parse(text, 7, "").map(|endpoint| endpoint.to_string()).ok();
        for (text, meant) in [
            ("pc-01", "pc-01:7"),
            ("ff15::1", "[ff15::1]:7"),
            ("[ff15::1]", "[ff15::1]:7"),
            ("a.example.:9", "a.example.:9"),
            ("10.0.0.1", "10.0.0.1:7"),
            ("::1", "[::1]:7"),
            ("[::1]", "[::1]:7"),
            ("[::1]:9", "[::1]:9"),
        ] {
            assert_eq!(parse(text).as_deref(), Some(meant));
        }
        for text in [
            "",
            "239.1.1",
            "239.1.1.256",
            "12",
            "0x7f000001",
            "a:0",
            "a:70000",
            "a:",
            "a..b",
            "a b",
            "a\n",
            "udp://a",
            "1.1.1.1:0",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
