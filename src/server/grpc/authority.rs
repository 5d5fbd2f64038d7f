//! Makes every `:authority` acceptable to the h2 crate.
//!
//! Envoy sends the cluster's name there, such as Istio's `outbound|8081||ratelimit`. h2 resets a
//! stream whose authority is no URI host, and Envoy then lets the request through. So such a value
//! is replaced with letters. It keeps its length, so both sides' HPACK tables evict alike.

use std::cell::RefCell;

use loona_hpack::{encoder::encode_integer, huffman::HuffmanDecoder};

/// Takes an HPACK integer that starts in the low `bits` of a byte.
fn integer(bytes: &mut &[u8], bits: u8) -> Option<usize> {
    let full = (1 << bits) - 1;
    let mut value = usize::from(*bytes.split_off_first()?) & full;
    if value < full {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *bytes.split_off_first()?;
        value += usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// Takes an HPACK string: whether it is Huffman coded, and its bytes.
fn string<'a>(bytes: &mut &'a [u8]) -> Option<(bool, &'a [u8])> {
    let coded = bytes.first()? & 0x80 != 0;
    let length = integer(bytes, 7)?;
    Some((coded, bytes.split_off(..length)?))
}

/// Follows the header blocks of one connection.
#[derive(Default)]
pub struct Mender {
    /// A bit for each entry of HPACK's dynamic table, the newest lowest: whether its name is
    /// `:authority`. The table has at most 128 entries, and evicting one renumbers no other.
    authorities: u128,
    /// The last authority as it was sent, and its length if it was unacceptable.
    last: (bool, Vec<u8>, Option<usize>),
}

/// A header's value as it was sent.
struct Value<'a> {
    coded: bool,
    bytes: &'a [u8],
    /// How much of the block there is from its start on, and after it.
    from: usize,
    after: usize,
}

impl Mender {
    /// The block with a new authority, if it needs one. Must be shown every block, in order.
    pub fn mend(&mut self, block: &[u8]) -> Option<Vec<u8>> {
        // Most blocks of a connection only name entries of the tables, by one byte each.
        if block.iter().all(|byte| (0x80..0xFF).contains(byte)) {
            return None;
        }
        let (mut rest, mut first) = (block, None);
        while !rest.is_empty() {
            // h2 refuses a block with a second authority, whatever that holds.
            first = first.or(self.field(&mut rest)?);
        }
        let Value { coded, bytes, from, after } = first?;
        let length = self.unacceptable(coded, bytes)?;
        let (before, after) = (&block[..block.len() - from], &block[block.len() - after..]);
        Some([before, &encode_integer(length, 7), &vec![b'a'; length], after].concat())
    }

    /// Takes one field, and gives its value if it spells out an authority. `None` if it is malformed.
    fn field<'a>(&mut self, rest: &mut &'a [u8]) -> Option<Option<Value<'a>>> {
        /// `:authority`, Huffman coded.
        const CODED_NAME: &[u8] = b"\xB8\x3B\x53\x39\xEC\x32\x7D\x7F";
        const FIRST_DYNAMIC: usize = 62;
        let (name, joins_table) = match rest.first()? {
            // A table entry and a table size have no string after them.
            0x80.. => return integer(rest, 7).map(|_| None),
            0x40.. => (integer(rest, 6)?, true),
            0x20.. => return integer(rest, 5).map(|_| None),
            _ => (integer(rest, 4)?, false),
        };
        let is_authority = match name {
            0 => matches!(string(rest)?, (false, b":authority") | (true, CODED_NAME)),
            1..FIRST_DYNAMIC => name == 1,
            _ => self.authorities.unbounded_shr((name - FIRST_DYNAMIC) as u32) & 1 == 1,
        };
        if joins_table {
            self.authorities = self.authorities << 1 | u128::from(is_authority);
        }
        let from = rest.len();
        let (coded, bytes) = string(rest)?;
        Some(is_authority.then_some(Value { coded, bytes, from, after: rest.len() }))
    }

    fn unacceptable(&mut self, coded: bool, value: &[u8]) -> Option<usize> {
        /// No cluster's name is longer, and decoding is slow.
        const LONGEST: usize = 2048;
        thread_local!(static HUFFMAN: RefCell<HuffmanDecoder> = HuffmanDecoder::new().into());
        if value.len() > LONGEST {
            return None;
        }
        if (self.last.0, &self.last.1[..]) != (coded, value) {
            let text = match coded {
                true => HUFFMAN.with_borrow_mut(|huffman| huffman.decode(value)).ok()?,
                false => value.to_vec(),
            };
            let length = http::uri::Authority::try_from(&text[..]).is_err().then_some(text.len());
            self.last = (coded, value.to_vec(), length);
        }
        self.last.2
    }
}
