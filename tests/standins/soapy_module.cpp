// A SoapySDR module for tests. It plays a loop of samples at the clock's pace, and fails on demand.
//
// The device argument folder=DIR names the files that it shares with soapy.py:
//   air.cf32   the loop, in which the `channels` take turns
//   fault      one order, "NAME [COUNT]", deleted when it is taken
//   unplugged  while this exists, opening and reading fail
//   frozen     while this exists, opening blocks
//   journal    gains a line "MONOTONIC_SECONDS NAME VALUE" for everything that happens
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <filesystem>
#include <fstream>
#include <random>
#include <thread>

namespace {

namespace fs = std::filesystem;
using Sample = std::complex<float>;
using SoapySDR::Kwargs;
using SoapySDR::Stream;

constexpr double kMasterClockHz = 40e6;  // Rates are whole fractions of it, as in a USRP.
constexpr double kLowestHz = 70e6, kHighestHz = 6e9, kMostGainDb = 76;
constexpr double kNarrowestHz = 200e3, kWidestHz = 56e6;
constexpr long long kPacketSamples = 2000;
// A radio set from GPS counts from 1970, where a double no longer holds every nanosecond.
constexpr long long kEpochNs = 1'700'000'000'000'000'000;

double now() {
    const auto elapsed = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration<double>(elapsed).count();
}

void rest(double seconds) { std::this_thread::sleep_for(std::chrono::duration<double>(seconds)); }

// UHD resets a B2xx to these at every opening.
struct Receiver {
    bool automaticGain;
    double gainDb = 0, bandwidthHz = kWidestHz;
    std::string antenna = "TX/RX";
};

class StandIn : public SoapySDR::Device {
  public:
    explicit StandIn(const Kwargs &args)
        : folder_(args.at("folder")),
          stamped_(args.at("timestamps") == "1"),
          fifoSeconds_(std::stod(args.at("fifo_seconds"))),
          bare_(args.at("bare") == "1"),
          receivers_(std::stoul(args.at("channels")), Receiver{bare_}) {
        note("attempt", 0);
        while (fs::exists(folder_ / "frozen")) rest(0.01);
        if (fs::exists(folder_ / "unplugged")) throw std::runtime_error("no device\nfound");
        air_.resize(fs::file_size(folder_ / "air.cf32") / sizeof(Sample));
        std::ifstream(folder_ / "air.cf32", std::ios::binary)
            .read(reinterpret_cast<char *>(air_.data()), air_.size() * sizeof(Sample));
    }

    ~StandIn() override { note("close", position_); }

    // Like real drivers, the setters clamp in silence.
    void setSampleRate(int, size_t, double hz) override {
        rateHz_ = kMasterClockHz / std::round(kMasterClockHz / hz);
    }
    void setFrequency(int, size_t, double hz, const Kwargs &) override {
        frequencyHz_ = std::clamp(hz, kLowestHz, kHighestHz);
        note("frequency", frequencyHz_);
    }
    void setGain(int, size_t channel, double db) override {
        Receiver &receiver = receivers_.at(channel);
        if (!receiver.automaticGain) receiver.gainDb = std::clamp(db, 0.0, kMostGainDb);
        note("gain" + std::to_string(channel), receiver.gainDb);
    }
    void setBandwidth(int, size_t channel, double hz) override {
        receivers_.at(channel).bandwidthHz = std::clamp(hz, kNarrowestHz, kWidestHz);
    }
    void setGainMode(int, size_t channel, bool automatic) override {
        receivers_.at(channel).automaticGain = automatic;
    }
    void setAntenna(int, size_t channel, const std::string &name) override {
        receivers_.at(channel).antenna = name;
    }

    size_t getNumChannels(int) const override { return receivers_.size(); }
    bool hasHardwareTime(const std::string &) const override { return stamped_; }
    long long getHardwareTime(const std::string &) const override { return kEpochNs; }
    double getSampleRate(int, size_t) const override { return rateHz_; }
    double getFrequency(int, size_t) const override { return frequencyHz_; }
    double getGain(int, size_t channel) const override { return receivers_.at(channel).gainDb; }
    SoapySDR::Range getGainRange(int, size_t) const override { return {0, kMostGainDb}; }
    double getBandwidth(int, size_t channel) const override {
        return bare_ ? 0 : receivers_.at(channel).bandwidthHz;
    }
    bool hasGainMode(int, size_t) const override { return true; }
    bool getGainMode(int, size_t channel) const override {
        return receivers_.at(channel).automaticGain;
    }
    std::string getAntenna(int, size_t channel) const override {
        return receivers_.at(channel).antenna;
    }
    std::vector<std::string> listAntennas(int, size_t) const override { return {"TX/RX", "RX2"}; }

    Stream *setupStream(int, const std::string &format, const std::vector<size_t> &channels,
                        const Kwargs &) override {
        if (format != "CF32") throw std::runtime_error("only CF32 is offered");
        streamed_ = channels.empty() ? std::vector<size_t>{0} : channels;
        return reinterpret_cast<Stream *>(this);
    }

    int activateStream(Stream *, int flags, long long timeNs, size_t) override {
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        if (stamped_ && streamed_.size() > 1 && !(timed && timeNs > kEpochNs))  // As UHD does.
            throw std::runtime_error("stream now on multiple channels will fail to time align");
        startedAt_ = now() + (timed ? (timeNs - kEpochNs) * 1e-9 : 0);
        note("start", 0);
        return 0;
    }

    int readStream(Stream *, void *const *buffers, size_t room, int &flags, long long &timeNs,
                   long timeoutUs) override {
        flags = 0;
        if (const int status = misbehave()) return status;
        long long count = std::min<long long>(room, kPacketSamples);
        if (shortReads_) count = random_() % 8 ? 1 + random_() % count : 0;
        const double early = startedAt_ + (position_ + count) / rateHz_ - now();
        rest(std::min(early, timeoutUs * 1e-6));
        if (early > timeoutUs * 1e-6) return SOAPY_SDR_TIMEOUT;
        if (stamped_) {
            flags = SOAPY_SDR_HAS_TIME;
            timeNs = kEpochNs + SoapySDR::ticksToTimeNs(position_, rateHz_);
        }
        for (size_t column = 0; column < streamed_.size(); ++column) {
            auto *out = static_cast<Sample *>(buffers[column]);
            for (long long n = 0; n < count; ++n)
                out[n] = heard(position_ + n, streamed_[column]);
        }
        position_ += count;
        return count;
    }

  private:
    Sample heard(long long position, size_t channel) const {
        return air_[(position * receivers_.size() + channel) % air_.size()];
    }

    // Takes the next order. Returns the status that the read must give, or 0 if it may go on.
    int misbehave() {
        if (fs::exists(folder_ / "unplugged")) return SOAPY_SDR_STREAM_ERROR;
        std::string order;
        long long count = 0;
        if (std::ifstream file{folder_ / "fault"}) {
            file >> order >> count;
            note(order, count);
            fs::remove(folder_ / "fault");
        }
        position_ += count;  // "skip" does only this: the loss shows in the timestamps alone.
        shortReads_ |= order == "short";
        stalled_ |= order == "stall";
        if (order == "exception") throw std::runtime_error("the transfer failed");
        if (order == "overflow") return SOAPY_SDR_OVERFLOW;
        if (stalled_) {
            ++stalledReads_;
            if (stalledReads_ % 100 == 0) note("stalled_reads", stalledReads_);
            return SOAPY_SDR_TIMEOUT;  // At once and for good, as the worst drivers do.
        }
        const long long backlog = (now() - startedAt_) * rateHz_ - position_;
        if (backlog <= fifoSeconds_ * rateHz_) return 0;
        position_ += backlog;
        note("reader_late", backlog);
        return SOAPY_SDR_OVERFLOW;
    }

    void note(const std::string &name, double value) const {
        std::ofstream(folder_ / "journal", std::ios::app)
            << std::fixed << now() << ' ' << name << ' ' << value << '\n';
    }

    const fs::path folder_;
    const bool stamped_;
    const double fifoSeconds_;
    const bool bare_;
    std::vector<Receiver> receivers_;
    std::vector<size_t> streamed_;
    std::vector<Sample> air_;
    std::minstd_rand random_;
    double frequencyHz_ = 100e6;  // One synthesiser serves every channel, and UHD resets it too.
    double rateHz_ = 1e6, startedAt_ = 0;
    long long position_ = 0, stalledReads_ = 0;
    bool shortReads_ = false, stalled_ = false;
};

SoapySDR::KwargsList find(const Kwargs &args) { return {args}; }
SoapySDR::Device *make(const Kwargs &args) { return new StandIn(args); }
const SoapySDR::Registry registry("standin", find, make, SOAPY_SDR_ABI_VERSION);

}  // namespace
