// Complex numbers, one in each lane.
#pragma once

#include "lanes.h"

template <class T>
struct Complex {
  Vector<T> re, im;

  INLINE void set(int lane, Real<T> real, Real<T> imaginary) { set_lane<T>(re, lane, real), set_lane<T>(im, lane, imaginary); }
  INLINE Complex conj() const { return {re, -im}; }
  INLINE Vector<T> abs2() const { return re * re + im * im; }
  INLINE Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  INLINE Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
  INLINE Complex operator*(Complex b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
  INLINE Complex operator*(Vector<T> b) const { return {re * b, im * b}; }
  // Four fused multiply-adds, where `*this + a * b` would take six operations.
  INLINE void add(Complex a, Complex b) {
    re += a.re * b.re, im += a.re * b.im, re -= a.im * b.im, im += a.im * b.re;
  }
  INLINE void add_conj(Complex a, Complex b) {  // a·b*
    re += a.re * b.re, im -= a.re * b.im, re += a.im * b.im, im += a.im * b.re;
  }
  INLINE void subtract(Complex a, Complex b) {
    re -= a.re * b.re, im -= a.re * b.im, re += a.im * b.im, im -= a.im * b.re;
  }
  // |re| + |im|, which neither overflows nor underflows.
  INLINE Vector<T> size() const { return larger(re, -re) + larger(im, -im); }
  INLINE Complex reciprocal() const {
    Vector<T> scale = 1 / size();
    Complex unit = *this * scale;
    return unit.conj() * (scale / unit.abs2());
  }
};
