apiVersion: v2
name: weir
description: A rate limit service for Envoy and Istio, on Redis or Redis Cluster
type: application
version: 0.1.0
appVersion: 0.1.0
