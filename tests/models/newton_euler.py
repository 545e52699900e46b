"""Vehicles' equations from their forces and moments, in NumPy. Vectors are complex, in the leading body's frame."""

import numpy as np
from scipy.optimize import fsolve

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(2)


def cross(a, b):
    return (np.conj(a) * b).imag


def swimmer(own, t, rear, quadratic=0.0):
    """The rear joint's rate, the forward speed and the front joint's torque."""
    forward, _, _, rear_rate, torque = swimmer_motion(own, t, rear, quadratic)
    return rear_rate, forward, torque


def swimmer_motion(own, t, rear, quadratic=0.0):
    """The speeds forward and to the left, the yaw rate, the rear joint's rate and the torque, by resistive forces.

    `quadratic` adds the drag |u| u along each link, as a multiple of the linear one.
    """
    phase, length = own.angular_frequency * t, own.link_length
    front, front_rate = own.amplitude * np.sin(phase), own.amplitude * own.angular_frequency * np.cos(phase)
    directions = np.exp(1j * np.cumsum([0, front, rear]))
    noses = length / 2 - length * np.cumsum([0, *directions[:2]])

    def loads(unknowns):
        """The force on each link, and its moment about the origin."""
        forward, left, yaw, rear_rate = unknowns
        nose_velocity, found = forward + 1j * (left + yaw * length / 2), []
        for nose, direction, rate in zip(noses, directions, np.cumsum([yaw, front_rate, rear_rate]), strict=True):
            arms = -direction * length * (1 + _NODES) / 2
            local = (nose_velocity + 1j * rate * arms) / direction
            along = own.drag_along * local.real * (1 + quadratic * abs(local.real))
            forces = -direction * (along + 1j * own.drag_across * local.imag) * _WEIGHTS * length / 2
            found.append((forces.sum(), cross(nose + arms, forces).sum()))
            nose_velocity -= 1j * rate * direction * length
        return np.transpose(found)

    def imbalance(unknowns):
        forces, moments = loads(unknowns)
        on_the_tail = moments[2].real - cross(noses[2], forces[2]) - own.stiffness * rear
        return [forces.sum().real, forces.sum().imag, moments.sum().real, on_the_tail]

    unknowns = fsolve(imbalance, np.zeros(4), xtol=1e-12, full_output=True)[0]
    forces, moments = loads(unknowns)
    return *unknowns, cross(noses[1], forces[1:].sum()) - moments[1:].sum().real


def skidding_car(car, t, state):
    """The rates of a Twistcar with a massless front link, whose wheel skids against `car.skid`."""
    phi, sigma, v = state
    link, length, trail, ahead = np.exp(1j * phi), car.body_length, car.steering_length, car.rotor_position
    joint = (v + 1j * length * sigma) / link
    # The moments on the link about its joint add up to zero.
    rate = (trail * car.skid * (joint.imag - trail * sigma) - car.steering_stiffness * phi) / (
        car.skid * trail**2 + car.steering_damping
    )
    force = -link * (car.rolling_resistance * joint.real + 1j * car.skid * (joint.imag - trail * (sigma + rate)))
    moment = cross(length - trail * link, force) - 2 * car.rolling_resistance * car.half_track**2 * sigma
    reaction = car.rotor_inertia * car.amplitude * car.angular_frequency**2 * np.sin(car.angular_frequency * t)
    yawing = (moment + reaction - car.rotor_mass * ahead * v * sigma) / (car.rotor_inertia + car.rotor_mass * ahead**2)
    return [rate, yawing, (force.real - 2 * car.rolling_resistance * v) / car.rotor_mass + ahead * sigma**2]


def motor_car(car, t, state):
    """The rates of the paper's car, whose rotor a DC motor turns and whose steering has soft stops."""
    phi, sigma, v, spin, current = state
    link, length, trail, ahead = np.exp(1j * phi), car.body_length, car.steering_length, car.rotor_position
    joint, torque = (v + 1j * length * sigma) / link, car.motor_constant * current
    spring = car.steering_stiffness * phi + car.stop_stiffness * np.sign(phi) * max(abs(phi) - car.stop, 0) ** 2
    force = -link * (car.rolling_resistance * joint.real + 1j * spring / trail)
    moment = cross(length - trail * link, force) - 2 * car.rolling_resistance * car.half_track**2 * sigma
    yawing = (moment - torque - car.rotor_mass * ahead * v * sigma) / (car.rotor_mass * ahead**2)
    supply = car.voltage * np.cos(car.angular_frequency * t)
    return [
        joint.imag / trail - sigma,
        yawing,
        (force.real - 2 * car.rolling_resistance * v) / car.rotor_mass + ahead * sigma**2,
        torque / car.rotor_inertia - yawing,
        (supply - car.winding_resistance * current - car.motor_constant * spin) / car.inductance,
    ]


def car_on_a_slope(car, t, state, gravity=9.81):
    """The rates of φ, σ, v, θ, x and y for the paper's car with a spring, on a floor that rises along x."""
    phi, sigma, v, theta, _, _ = state
    link, length, trail, ahead = np.exp(1j * phi), car.body_length, car.steering_length, car.rotor_position
    joint, weight = (v + 1j * length * sigma) / link, -car.rotor_mass * gravity * car.grade * np.exp(-1j * theta)
    force = -link * (car.rolling_resistance * joint.real + 1j * car.steering_stiffness * phi / trail)
    moment = cross(length - trail * link, force) + cross(ahead, weight)
    moment += car.rotor_inertia * car.amplitude * car.angular_frequency**2 * np.sin(car.angular_frequency * t)
    moment -= 2 * car.rolling_resistance * car.half_track**2 * sigma + car.rotor_mass * ahead * v * sigma
    return [
        joint.imag / trail - sigma,
        moment / (car.rotor_inertia + car.rotor_mass * ahead**2),
        ((force + weight).real - 2 * car.rolling_resistance * v) / car.rotor_mass + ahead * sigma**2,
        sigma,
        v * np.cos(theta),
        v * np.sin(theta),
    ]
