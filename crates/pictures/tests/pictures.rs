//! What needs no other library: the descriptor's bits, and files that are damaged or too large.

use std::io::Cursor;

use datafusion_sieve_pictures::descriptor::{DECODED_SIDE, DIMENSION, NAME, describe};
use datafusion_sieve_pictures::{Undecodable, decode, dimensions, memory_to_decode, thumbnail};
use image::{ImageFormat, Rgb, RgbImage};

const FORMATS: [ImageFormat; 6] = [
    ImageFormat::Bmp,
    ImageFormat::Gif,
    ImageFormat::Jpeg,
    ImageFormat::Png,
    ImageFormat::Tiff,
    ImageFormat::WebP,
];

/// A pattern above a band of flat colour, so that every part of the descriptor counts.
fn file(width: u32, height: u32, format: ImageFormat) -> Vec<u8> {
    let picture = RgbImage::from_fn(width, height, |x, y| {
        if 3 * y > 2 * height {
            return Rgb([200, 30, 60]);
        }
        let shade = ((x * x / 41 + x * y / 29 + y) % 200) as u8;
        Rgb([shade, shade / 2, 255 - shade])
    });
    let mut bytes = Cursor::new(Vec::new());
    picture.write_to(&mut bytes, format).unwrap();
    bytes.into_inner()
}

fn checksum(bytes: &[u8]) -> u64 {
    let vector = describe(&decode(bytes, DECODED_SIDE).unwrap()).unwrap();
    assert_eq!(vector.len(), DIMENSION);
    let mix = |sum: u64, x: &f32| (sum ^ u64::from(x.to_bits())).wrapping_mul(0x100_0000_01b3);
    vector.iter().fold(0, mix)
}

/// If this fails, as after an upgrade of a decoder, stored vectors no longer agree with new ones.
#[test]
fn the_descriptor_has_the_bits_that_its_name_stands_for() {
    let mut sums = vec![checksum(&file(150, 101, ImageFormat::Png))];
    // These are decoded at full size, and at a half, a quarter and an eighth.
    for side in [75, 101, 203, 405] {
        sums.push(checksum(&file(side + 30, side, ImageFormat::Jpeg)));
    }
    let stored = [
        4393132366100056167,
        16914991466680910466,
        377177697921992398,
        15984570815976023633,
        5261679138326193997,
    ];
    assert_eq!((NAME, &sums[..]), ("sieve-rings-1", &stored[..]));
}

#[test]
fn a_thumbnail_keeps_the_proportions_and_is_never_enlarged() {
    for format in FORMATS {
        let bytes = file(90, 30, format);
        assert_eq!(dimensions(&bytes), Ok((90, 30)));
        for (side, expected) in [(30, (30, 10)), (200, (90, 30)), (1, (1, 1))] {
            let small = thumbnail(&bytes, side).unwrap();
            assert_eq!((small.width, small.height), (90, 30));
            assert_eq!(dimensions(&small.jpeg), Ok(expected), "{format:?}");
        }
    }
}

#[test]
fn a_picture_past_the_limit_is_refused_from_its_header() {
    let mut bytes = file(8, 8, ImageFormat::Bmp);
    // A BMP has its width and its height here.
    for at in [18, 22] {
        bytes[at..at + 4].copy_from_slice(&20_000_u32.to_le_bytes());
    }
    let refusal = Undecodable::TooLarge {
        width: 20_000,
        height: 20_000,
    };
    assert_eq!(dimensions(&bytes), Ok((20_000, 20_000)));
    assert_eq!(decode(&bytes, DECODED_SIDE).err(), Some(refusal));
    assert_eq!(memory_to_decode(&bytes, DECODED_SIDE), 0);
}

#[test]
fn a_jpeg_is_measured_without_its_huffman_tables() {
    let whole = file(90, 30, ImageFormat::Jpeg);
    let tables = (whole.windows(2).position(|pair| pair == [0xFF, 0xC4])).unwrap();
    let mut damaged = whole.clone();
    // This claims more codes of one bit than there can be.
    damaged[tables + 5] = 200;
    assert!(decode(&damaged, DECODED_SIDE).is_err());
    // A marker may follow bytes of padding, and such a file is read in the ordinary way.
    let mut padded = whole.clone();
    padded.insert(tables, 0xFF);
    let memory = memory_to_decode(&whole, DECODED_SIDE);
    assert!(memory > 0);
    for bytes in [damaged, padded] {
        assert_eq!(dimensions(&bytes), Ok((90, 30)));
        assert_eq!(memory_to_decode(&bytes, DECODED_SIDE), memory);
    }
}

#[test]
fn a_file_that_is_cut_short_is_refused() {
    for format in FORMATS {
        let bytes = file(120, 100, format);
        for length in [0, 3, 20, bytes.len() / 2, bytes.len() * 9 / 10] {
            let picture = decode(&bytes[..length], DECODED_SIDE);
            assert!(picture.is_err(), "{format:?} cut to {length} bytes");
        }
    }
}

#[test]
fn whatever_a_damaged_file_decodes_to_has_a_finite_vector() {
    for format in FORMATS {
        let bytes = file(24, 20, format);
        for at in (0..bytes.len()).step_by(bytes.len() / 40 + 1) {
            let mut damaged = bytes.clone();
            damaged[at] ^= 0x11;
            if memory_to_decode(&damaged, DECODED_SIDE) < 1 << 20 {
                let picture = decode(&damaged, DECODED_SIDE).ok();
                let vector = picture.as_ref().and_then(describe);
                assert!(vector.iter().flatten().all(|x| x.is_finite()));
            }
        }
    }
}
