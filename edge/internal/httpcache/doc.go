// Package httpcache holds the rules of a shared HTTP cache: RFC 9111, with RFC 5861 (stale content),
// RFC 9211 (Cache-Status), RFC 9213 (CDN-Cache-Control) and the conditional and range requests of RFC 9110.
//
// It does no I/O and reads no clock. Section numbers in comments refer to RFC 9111 unless they say otherwise.
package httpcache
