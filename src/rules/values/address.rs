//! An address, however a proxy has written it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// How much of an address is counted as one.
#[derive(Clone, Copy, PartialEq)]
pub struct Prefixes {
    pub ipv4: u8,
    pub ipv6: u8,
}

impl Prefixes {
    pub const WHOLE: Self = Self { ipv4: 32, ipv6: 128 };

    /// The network that `address` is counted as, which is no wider than `at_least` bits.
    pub fn network(self, address: IpAddr, at_least: u8) -> IpNet {
        let bits = if address.is_ipv4() { self.ipv4 } else { self.ipv6 };
        IpNet::new(address, bits.max(at_least)).map_or(address.into(), |network| network.trunc())
    }
}

/// A network of one address is written as that address, so that it keeps the address's key.
pub fn text_of(network: IpNet) -> String {
    match network.prefix_len() == network.max_prefix_len() {
        true => network.addr().to_string(),
        false => network.to_string(),
    }
}

/// The address in a list, after skipping so many from the right. Of a shorter list it is the first.
/// If that item is no address, it is the error: what stands left of it is the client's to choose.
pub fn read(value: &[u8], trusted_hops: usize) -> Result<IpAddr, &[u8]> {
    let items = value.rsplit(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    let item =
        items.filter(|item| !item.is_empty()).take(trusted_hops + 1).last().unwrap_or_default();
    str::from_utf8(item).ok().and_then(parse).ok_or(item)
}

fn parse(text: &str) -> Option<IpAddr> {
    if let Ok(address) = text.parse::<IpAddr>() {
        return Some(address.to_canonical());
    }
    let host = without(without(text, '/'), ':');
    let address = match host.strip_prefix('[') {
        Some(inner) => ipv6(inner.strip_suffix(']')?),
        // Without brackets, what looks like the port of an IPv6 address may be its last group.
        None => ipv4(host).or_else(|| ipv6(without(text, '/'))).or_else(|| ipv6(host)),
    };
    address.map(|address| address.to_canonical())
}

/// Takes off a port or a mask: `mark`, and digits.
fn without(text: &str, mark: char) -> &str {
    let is_number =
        |digits: &str| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    text.rsplit_once(mark).filter(|(_, digits)| is_number(digits)).map_or(text, |(rest, _)| rest)
}

/// Zeros before a number are padding.
fn ipv4(text: &str) -> Option<IpAddr> {
    let mut numbers = text.split('.').map(|number| number.parse::<u8>().ok());
    let octets = [numbers.next()??, numbers.next()??, numbers.next()??, numbers.next()??];
    numbers.next().is_none().then(|| Ipv4Addr::from(octets).into())
}

fn ipv6(text: &str) -> Option<IpAddr> {
    let without_zone = text.split('%').next()?;
    without_zone.parse::<Ipv6Addr>().ok().map(IpAddr::from)
}
