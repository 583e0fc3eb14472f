# An OpenAPI 3.0.2 Schema Object. Do not edit: `python -m container.schemata` writes it.
title: Prediction
type: object
description: A result or an error, in the place of its instance.
additionalProperties: false
properties:
  result:
    type: object
    required:
    - patch_embeddings
    additionalProperties: false
    properties:
      patch_embeddings:
        type: array
        items:
          type: object
          required:
          - patch_coordinate
          - embedding_vector
          additionalProperties: false
          properties:
            patch_coordinate:
              type: object
              required:
              - x_origin
              - y_origin
              - width
              - height
              additionalProperties: false
              properties:
                x_origin:
                  type: integer
                y_origin:
                  type: integer
                width:
                  type: integer
                height:
                  type: integer
            embedding_vector:
              type: array
              description: 384 values for Path Foundation.
              items:
                type: number
            instance_uid:
              type: string
              description: 'With multiple_levels: the level that the patch is in.'
              default: ''
      warnings:
        type: array
        items:
          type: string
    nullable: true
  error:
    type: object
    required:
    - code
    - description
    additionalProperties: false
    properties:
      code:
        type: string
        description: Such as IMAGE_ERROR.
      description:
        type: string
        description: The cause, and what to change.
    nullable: true
oneOf:
- required:
  - result
- required:
  - error
