//! Makes every `:authority` acceptable to the h2 crate.
//!
//! Envoy sends the cluster's name there, such as Istio's `outbound|8081||ratelimit`. h2 resets a
//! stream whose authority is no URI host, and Envoy then lets the request through. So such a value
//! is replaced with letters. It keeps its length, so both sides' HPACK tables evict alike.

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

#[derive(Default)]
pub struct Mender {
    /// The last authority as it was sent, and its length if it was unacceptable.
    last: (bool, Vec<u8>, Option<usize>),
}

impl Mender {
    /// The block with a new authority, if it needs one.
    pub fn mend(&mut self, block: &[u8]) -> Option<Vec<u8>> {
        /// `:authority`, Huffman coded.
        const CODED_NAME: &[u8] = b"\xB8\x3B\x53\x39\xEC\x32\x7D\x7F";
        let mut rest = block;
        loop {
            let name = match rest.first()? {
                0x80.. => integer(&mut rest, 7).map(|_| None),
                0x40.. => integer(&mut rest, 6).map(Some),
                0x20.. => integer(&mut rest, 5).map(|_| None),
                _ => integer(&mut rest, 4).map(Some),
            };
            let is_authority = match name? {
                // A table entry or a table size, with no string after it.
                None => continue,
                Some(0) => {
                    matches!(string(&mut rest)?, (false, b":authority") | (true, CODED_NAME))
                }
                Some(index) => index == 1,
            };
            let before = &block[..block.len() - rest.len()];
            let (coded, value) = string(&mut rest)?;
            if is_authority {
                let length = self.unacceptable(coded, value)?;
                return Some(
                    [before, &encode_integer(length, 7), &vec![b'a'; length], rest].concat(),
                );
            }
        }
    }

    fn unacceptable(&mut self, coded: bool, value: &[u8]) -> Option<usize> {
        if (self.last.0, &self.last.1[..]) != (coded, value) {
            let text =
                if coded { HuffmanDecoder::new().decode(value).ok()? } else { value.to_vec() };
            let length = http::uri::Authority::try_from(&text[..]).is_err().then_some(text.len());
            self.last = (coded, value.to_vec(), length);
        }
        self.last.2
    }
}
