//! The codecs' `serde` feature.

use rqcast::fec::{Oti, Packet, PayloadId, Scheme};
use serde_json::{from_value, json, to_value};

#[test]
fn an_oti_keeps_its_fields_and_is_checked_when_read() {
    let oti = Oti::new(Scheme::Raptor, 1000, 16, 2, 3, 4).unwrap();
    let mut fields = json!({
        "scheme": "Raptor", "transfer_length": 1000, "symbol_size": 16,
        "blocks": 2, "sub_blocks": 3, "alignment": 4,
    });
    assert_eq!(to_value(oti).unwrap(), fields);
    assert_eq!(from_value::<Oti>(fields.clone()).unwrap(), oti);

    fields["symbol_size"] = json!(0);
    let error = from_value::<Oti>(fields).unwrap_err().to_string();
    assert!(error.contains("the symbol size is 0"), "{error}");
}

#[test]
fn a_packet_keeps_its_fields_and_is_checked_when_read() {
    let packet = Packet::new(Scheme::RaptorQ, PayloadId { sbn: 1, esi: 2 }, &[3, 4]).unwrap();
    let mut fields =
        json!({ "scheme": "RaptorQ", "id": { "sbn": 1, "esi": 2 }, "payload": [3, 4] });
    assert_eq!(to_value(&packet).unwrap(), fields);
    assert_eq!(from_value::<Packet>(fields.clone()).unwrap(), packet);

    fields["id"]["sbn"] = json!(256);
    let error = from_value::<Packet>(fields).unwrap_err().to_string();
    assert!(error.contains("block 256"), "{error}");
}
