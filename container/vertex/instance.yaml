# An OpenAPI 3.0.2 Schema Object. Do not edit: `python -m container.schemata` writes it.
title: PredictInstance
type: object
required:
- patch_coordinates
properties:
  raw_image_bytes:
    type: string
    description: An image file, in base64.
    nullable: true
  image_file_uri:
    type: string
    description: gs://BUCKET/OBJECT
    nullable: true
  dicom_path:
    type: object
    required:
    - series_path
    - instance_uids
    properties:
      series_path:
        type: string
        description: https://HOST/PATH/studies/STUDY-UID/series/SERIES-UID
      instance_uids:
        type: array
        minItems: 1
        items:
          type: string
    nullable: true
  bearer_token:
    type: string
    description: For the bucket or the DICOMweb store.
    nullable: true
  patch_coordinates:
    type: array
    minItems: 1
    items:
      type: object
      required:
      - x_origin
      - y_origin
      additionalProperties: false
      properties:
        x_origin:
          type: integer
          description: The patch's left edge, in pixels of the image after any resizing.
          minimum: -9007199254740992
          exclusiveMinimum: true
          maximum: 9007199254740992
          exclusiveMaximum: true
        y_origin:
          type: integer
          description: The patch's top edge.
          minimum: -9007199254740992
          exclusiveMinimum: true
          maximum: 9007199254740992
          exclusiveMaximum: true
        width:
          type: integer
          description: 224, or the model's own input size, such as 448 for MedSigLIP. The patches of an instance all have
            one size.
          default: 224
          minimum: -9007199254740992
          exclusiveMinimum: true
          maximum: 9007199254740992
          exclusiveMaximum: true
        height:
          type: integer
          description: Must equal the width.
          default: 224
          minimum: -9007199254740992
          exclusiveMinimum: true
          maximum: 9007199254740992
          exclusiveMaximum: true
  extensions:
    type: object
    properties:
      image_dimensions:
        type: object
        description: Resize the image to this before cutting patches.
        required:
        - width_px
        - height_px
        properties:
          width_px:
            type: integer
            minimum: 0
            exclusiveMinimum: true
            maximum: 2147483648
            exclusiveMaximum: true
          height_px:
            type: integer
            minimum: 0
            exclusiveMinimum: true
            maximum: 2147483648
            exclusiveMaximum: true
        nullable: true
      transform_imaging_to_icc_profile:
        type: string
        description: NONE, SRGB, ADOBERGB, ROMMRGB or DISPLAYP3.
        default: NONE
      require_patches_fully_in_source_image:
        description: If false, overhang is filled with black.
        default: true
        anyOf:
        - type: boolean
        - type: string
          enum:
          - 'True'
          - 'False'
      multiple_levels:
        description: The instance_uids are magnifications, not one concatenation.
        default: false
        anyOf:
        - type: boolean
        - type: string
          enum:
          - 'True'
          - 'False'
      ez_wsi_state:
        type: object
        description: Sent by Google's client.
        properties:
          image:
            type: string
            nullable: true
          patches:
            type: array
            items:
              type: string
            nullable: true
          source_image_width_px:
            type: integer
            minimum: 0
            exclusiveMinimum: true
            maximum: 2147483648
            exclusiveMaximum: true
            nullable: true
          source_image_height_px:
            type: integer
            minimum: 0
            exclusiveMinimum: true
            maximum: 2147483648
            exclusiveMaximum: true
            nullable: true
anyOf:
- required:
  - raw_image_bytes
- required:
  - image_file_uri
- required:
  - dicom_path
