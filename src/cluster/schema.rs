//! Schemas as bytes.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion_proto::protobuf;
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::packed::damaged;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct EncodedSchema(Vec<u8>);

impl EncodedSchema {
    pub fn of(schema: &Schema) -> Result<Self> {
        Ok(Self(protobuf::Schema::try_from(schema)?.encode_to_vec()))
    }

    pub fn of_field(field: &Field) -> Result<Self> {
        Self::of(&Schema::new(vec![field.clone()]))
    }

    pub fn decode(&self) -> Result<SchemaRef> {
        let message = protobuf::Schema::decode(&self.0[..]).map_err(damaged)?;
        Ok(Arc::new(Schema::try_from(&message)?))
    }

    pub fn decode_field(&self) -> Result<Field> {
        let first = self
            .decode()?
            .fields()
            .first()
            .map(|field| Field::clone(field));
        first.ok_or_else(|| damaged("a column is missing"))
    }
}
