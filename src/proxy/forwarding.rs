//! Who is calling, as far as the proxy can know, and the `X-Forwarded-*` headers that say so.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header, request::Parts};

use super::{Refusal, Refused};
use crate::{config::Network, resolve::Authority, tls::Handshake, upstream::Conduit};

pub(super) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub(super) const PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// The other end of a connection; after a PROXY protocol header, the address in it.
pub(crate) struct Peer {
    pub address: IpAddr,
    text: HeaderValue,
    pub https: bool,
    pub handshake: Option<Handshake>,
    pub conduit: Option<Conduit>,
    /// Whether the connection is beyond the limit, and is only kept to be told so.
    pub is_surplus: bool,
}

/// What one request says about its origin, less what the peer is not trusted to say.
pub(crate) struct Caller {
    pub authority: Authority,
    pub client: IpAddr,
    pub https: bool,
    /// Whether the peer is a trusted proxy.
    pub is_proxy: bool,
    forwarded_for: HeaderValue,
}

impl Peer {
    pub fn new(address: IpAddr, https: bool) -> Self {
        let address = address.to_canonical();
        let text = HeaderValue::try_from(address.to_string()).unwrap_or(HeaderValue::from_static("unknown"));
        Self { address, text, https, handshake: None, conduit: None, is_surplus: false }
    }

    pub(super) fn as_text(&self) -> &str {
        self.text.to_str().unwrap_or_default()
    }
}

impl Caller {
    pub fn identify(
        head: &Parts,
        peer: &Peer,
        trusted: &[Network],
        forwarded_host: bool,
    ) -> Result<Self, Refused> {
        let authority = Authority::of(head).map_err(|why| Refusal::BadRequest.saying(why))?;
        let is_proxy = Network::any_holds(trusted, peer.address);
        if !is_proxy && peer.handshake.as_ref().is_some_and(|handshake| !handshake.serves(&authority.host()))
        {
            return Err(Refusal::Misdirected.into());
        }
        let mut caller = Self {
            authority,
            client: peer.address,
            https: peer.https,
            is_proxy,
            forwarded_for: peer.text.clone(),
        };
        if is_proxy {
            caller.believe(&head.headers, trusted, forwarded_host)?;
        }
        Ok(caller)
    }

    /// Each proxy appends, so only the right end of these headers is a trusted proxy's word.
    fn believe(
        &mut self,
        headers: &HeaderMap,
        trusted: &[Network],
        forwarded_host: bool,
    ) -> Result<(), Refused> {
        for hop in list(headers, &FOR).rev() {
            let Some(address) = parse_hop(hop) else { break };
            self.client = address;
            if !Network::any_holds(trusted, address) {
                break;
            }
        }
        let chain: Vec<_> = list(headers, &FOR).chain([self.forwarded_for.as_bytes()]).collect();
        if let Ok(chain) = HeaderValue::from_bytes(&chain.join(&b", "[..])) {
            self.forwarded_for = chain;
        }
        if let Some(scheme) = list(headers, &PROTO).next_back() {
            self.https = scheme.eq_ignore_ascii_case(b"https") || scheme.eq_ignore_ascii_case(b"wss");
        }
        if let Some(host) = list(headers, &HOST).next_back().filter(|_| forwarded_host) {
            let authority = HeaderValue::from_bytes(host).ok().and_then(|host| Authority::parse(host).ok());
            self.authority =
                authority.ok_or_else(|| Refusal::BadRequest.saying("X-Forwarded-Host is not valid"))?;
        }
        Ok(())
    }

    /// The app gets one host in both headers: the one that the tenant was found by.
    pub fn stamp(self, headers: &mut HeaderMap, own: &mut Vec<(HeaderName, HeaderValue)>) {
        let host = self.authority.into_sent();
        if headers.get(header::HOST) != Some(&host) {
            headers.insert(header::HOST, host.clone());
        }
        let scheme = if self.https {
            const { HeaderValue::from_static("https") }
        } else {
            const { HeaderValue::from_static("http") }
        };
        own.extend([(HOST, host), (FOR, self.forwarded_for), (PROTO, scheme)]);
    }
}

/// The client's id if it is fit for a log, or else a new one.
pub(super) fn request_id(headers: &HeaderMap) -> HeaderValue {
    let is_fit =
        |id: &&HeaderValue| (1..=200).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic);
    headers.get(REQUEST_ID).filter(is_fit).cloned().unwrap_or_else(|| {
        let mut digits = [0; 32];
        // The lengths fit and the digits are ASCII, so neither step can fail.
        let _ = hex::encode_to_slice(fastrand::u128(..).to_le_bytes(), &mut digits);
        let mut id = HeaderValue::from_maybe_shared(Bytes::from_owner(digits))
            .unwrap_or(HeaderValue::from_static("0"));
        // It never repeats, so it would only churn HTTP/2's compression table.
        id.set_sensitive(true);
        id
    })
}

/// The items of a comma-separated header, across all its lines.
pub(super) fn list<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let items =
        headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// Some load balancers add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?;
    let address =
        hop.trim_matches(['[', ']']).parse().or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip()));
    address.ok().map(|address: IpAddr| address.to_canonical())
}
