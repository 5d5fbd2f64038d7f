//! A ticket as text: a version, a mark that names the secret, a nonce, and the holds under
//! ChaCha20-Poly1305, all in base 64. Without the secret, nobody can read one or make one.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::{
    aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    rand::{SystemRandom, generate},
};

use super::Hold;

const VERSION: u8 = 1;

pub struct Seal {
    /// The version and the mark.
    head: [u8; 5],
    key: [u8; 32],
}

#[derive(Debug, PartialEq)]
pub enum Unread {
    Broken,
    /// It may have been sealed with a secret that this replica has yet to hear of.
    UnknownSecret,
}

impl Seal {
    pub fn new(secret: u128) -> Self {
        let key = blake3::derive_key("weir tickets 1", &secret.to_le_bytes());
        let [a, b, c, d, ..] = *blake3::hash(&key).as_bytes();
        Self { head: [VERSION, a, b, c, d], key }
    }

    /// `None` if the system has no random numbers.
    pub fn new_secret() -> Option<u128> {
        Some(u128::from_le_bytes(generate(&SystemRandom::new()).ok()?.expose()))
    }

    fn cipher(&self) -> Option<LessSafeKey> {
        UnboundKey::new(&CHACHA20_POLY1305, &self.key).ok().map(LessSafeKey::new)
    }

    pub fn ticket(&self, holds: &[Hold]) -> Option<String> {
        let nonce: [u8; NONCE_LEN] = generate(&SystemRandom::new()).ok()?.expose();
        let mut body = postcard::to_allocvec(holds).ok()?;
        let once = Nonce::assume_unique_for_key(nonce);
        self.cipher()?.seal_in_place_append_tag(once, Aad::empty(), &mut body).ok()?;
        Some(URL_SAFE_NO_PAD.encode([&self.head[..], &nonce, &body].concat()))
    }

    fn open(&self, bytes: &mut [u8]) -> Option<Vec<Hold>> {
        let (nonce, body) = bytes.split_first_chunk_mut()?;
        let once = Nonce::assume_unique_for_key(*nonce);
        postcard::from_bytes(self.cipher()?.open_in_place(once, Aad::empty(), body).ok()?).ok()
    }
}

/// Reads a ticket that was sealed with any of `secrets`.
pub fn unseal(ticket: &[u8], secrets: &[u128]) -> Result<Vec<Hold>, Unread> {
    let mut bytes = URL_SAFE_NO_PAD.decode(ticket).or(Err(Unread::Broken))?;
    let (head, rest) = bytes
        .split_first_chunk_mut()
        .filter(|(head, _)| head[0] == VERSION)
        .ok_or(Unread::Broken)?;
    let seal = secrets.iter().map(|&secret| Seal::new(secret)).find(|seal| seal.head == *head);
    seal.ok_or(Unread::UnknownSecret)?.open(rest).ok_or(Unread::Broken)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        algorithm::{Meter, Shape, Spot},
        store::ticket::Reservation,
    };

    fn holds() -> Vec<Hold> {
        let spot = Spot { key: u128::MAX / 3, id: 7, at: 1.0, until: 2.0 };
        let calendar = Meter::Fixed { carry: 3.0, edges: Some([4.0; 6].into()) };
        let reserved = |meter| {
            let shape = Shape::of(meter, 5.0, 6.0);
            Some(Reservation { shape, charged: 8.0, cost: 9, forgets: 10.0 }.into())
        };
        let all =
            [calendar, Meter::Bucket, Meter::Sliding { slices: 11 }, Meter::Log].map(reserved);
        let hold =
            |reservation: Option<_>| Hold { spot, confirmed: reservation.is_none(), reservation };
        all.into_iter().chain([None]).map(hold).collect()
    }

    #[test]
    fn the_tickets_of_this_release_stay_readable() {
        let ticket = "Ac410h8cFRTEyBwGsjWYE3Z865vWhw7ILGec4TEprxuCgSatQeNJGbcMQWZZ2odNZ0a702a2eYNCjwksACZonN\
            AGVjntTaUmSPb6G2bjbpIUPwpcMt5nkL9eN6J7Ev9pvwaV_rZZM6ABXCfvzVRdC4b5LxQANWPZtP7D_8CxIsex\
            Wng_8OUYQQvnHICeYEDB1ODCpFd2D3J50nR0cS9gwhhDf2WUD3CUoehA9d4Mf5kD7SHYbd4TKgciSYNHrXZtJu\
            HF-21b2wgdNzFNRqkYnePeVZIU-EltvKs1LsodkofR8mGkBKSgQf54I1s7qyPoDMV_EqlAZPR4B-ZOgyz11GMG\
            5ffnk9G2tHPzjEVTKOOQ38KbKI_AkLEeUNnYF3iu47AvKZEuofOFRlmv2LajV3AfD08UfojhJ1j2pg9pwMkVv7\
            8emADFhlpWQhcdrIVHf_Ul6_2han2gPjKmuNo-vOBSY0tYRP9CFDt1leCyfUTmh9sPD9imrWNBpyHcDTcO6h4t\
            _RvPxL8sFmD1Fvjb_Z7GGe5cZyhSoUeE77CK6A90S3MFBJA";
        assert_eq!(
            format!("{:?}", unseal(ticket.as_bytes(), &[1, 42])),
            format!("Ok({:?})", holds())
        );
    }

    #[test]
    fn no_ticket_that_is_cut_short_changed_or_of_another_secret_is_read() {
        let ticket = Seal::new(42).ticket(&holds()).unwrap().into_bytes();
        assert!(unseal(&ticket, &[42]).is_ok());
        assert_eq!(unseal(&ticket, &[43]).unwrap_err(), Unread::UnknownSecret);
        for at in 0..ticket.len() {
            let mut changed = ticket.clone();
            changed[at] = if changed[at] == b'A' { b'B' } else { b'A' };
            assert!(unseal(&ticket[..at], &[42]).is_err() && unseal(&changed, &[42]).is_err());
        }
    }
}
